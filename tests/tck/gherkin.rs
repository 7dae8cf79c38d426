//! Reads the part of Gherkin that the TCK uses, and expands its outlines. Any other line is an error.

#[derive(Clone, Default)]
pub struct Scenario {
    pub name: String,
    pub tags: Vec<String>,
    pub steps: Vec<Step>,
}

#[derive(Clone, Default)]
pub struct Step {
    /// Without its Given, When, Then or And.
    pub text: String,
    pub doc_string: String,
    pub table: Vec<Vec<String>>,
}

pub fn read_feature(file_name: &str, text: &str) -> Vec<Scenario> {
    let mut background = Scenario::default();
    let mut written: Vec<(Scenario, Option<Vec<Vec<String>>>)> = Vec::new();
    let mut tags = Vec::new();
    let mut lines = text.lines();
    while let Some(raw) = lines.next() {
        let line = raw.trim();
        if let Some(title) = line.strip_prefix("Scenario:").or(line.strip_prefix("Scenario Outline:")) {
            let name = format!("{file_name}{title}");
            written.push((Scenario { name, tags: std::mem::take(&mut tags), steps: background.steps.clone() }, None));
            continue;
        }
        let (steps, examples) = match written.last_mut() {
            Some((scenario, examples)) => (&mut scenario.steps, examples),
            None => (&mut background.steps, &mut None),
        };
        match line.split_once(' ').unwrap_or((line, "")) {
            ("" | "Feature:" | "Background:", _) => {}
            ("Examples:", _) => *examples = Some(Vec::new()),
            ("Given" | "When" | "Then" | "And", text) => steps.push(Step { text: text.into(), ..Step::default() }),
            ("\"\"\"", _) => {
                let indent = &raw[..raw.len() - raw.trim_start().len()];
                let body = lines.by_ref().take_while(|line| line.trim() != "\"\"\"");
                let body: Vec<&str> = body.map(|line| line.strip_prefix(indent).unwrap_or(line.trim_start())).collect();
                steps.last_mut().expect("a doc string follows a step").doc_string = body.join("\n");
            }
            _ if line.starts_with('#') => {}
            _ if line.starts_with('@') => tags.extend(line.split_whitespace().map(String::from)),
            _ if line.starts_with('|') => match examples {
                Some(examples) => examples.push(cells(line)),
                None => steps.last_mut().expect("a table follows a step").table.push(cells(line)),
            },
            _ => panic!("{file_name}: cannot read the line {line:?}"),
        }
    }
    let expand = |(scenario, examples): (Scenario, Option<Vec<Vec<String>>>)| match examples {
        None => vec![scenario],
        Some(table) => (1..table.len()).map(|row| scenario.example(row, &table[0], &table[row])).collect(),
    };
    written.into_iter().flat_map(expand).collect()
}

fn cells(line: &str) -> Vec<String> {
    let (mut cells, mut cell, mut chars) = (Vec::new(), String::new(), line[1..].chars().peekable());
    while let Some(c) = chars.next() {
        match c {
            '|' => cells.push(std::mem::take(&mut cell).trim_matches([' ', '\t']).into()),
            '\\' => cell.push(match chars.next_if(|next| matches!(next, 'n' | '|' | '\\')) {
                Some('n') => '\n',
                escaped => escaped.unwrap_or('\\'),
            }),
            _ => cell.push(c),
        }
    }
    cells
}

impl Scenario {
    fn example(&self, number: usize, names: &[String], values: &[String]) -> Self {
        let fill = |text: &String| {
            names.iter().zip(values).fold(text.clone(), |text, (name, value)| text.replace(&format!("<{name}>"), value))
        };
        let steps = self.steps.iter().map(|step| Step {
            text: fill(&step.text),
            doc_string: fill(&step.doc_string),
            table: step.table.iter().map(|row| row.iter().map(fill).collect()).collect(),
        });
        Self { name: format!("{} #{number}", fill(&self.name)), tags: self.tags.clone(), steps: steps.collect() }
    }
}
