//! A plan as people and drivers see it.

use std::fmt::{self, Display, Formatter};

#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct PlanTree {
    pub operator: String,
    pub details: String,
    /// The columns of the operator's rows, where the stage of the plan knows them.
    pub columns: Option<Vec<String>>,
    pub estimated_rows: Option<f64>,
    /// Under PROFILE, the rows that it produced.
    pub rows: Option<u64>,
    pub inputs: Vec<PlanTree>,
}

impl PlanTree {
    pub fn new(operator: &str, details: impl Display, inputs: impl IntoIterator<Item = Self>) -> Self {
        Self {
            operator: operator.into(),
            details: details.to_string(),
            inputs: inputs.into_iter().collect(),
            ..Self::default()
        }
    }

    /// An only input stands right below its operator. Two or more branch off.
    fn write(&self, f: &mut Formatter<'_>, first: &str, indent: &str) -> fmt::Result {
        write!(f, "{first}{}", self.operator)?;
        if !self.details.is_empty() {
            write!(f, " {}", self.details)?;
        }
        if let Some(columns) = &self.columns {
            write!(f, "  ⟨{}⟩", columns.join(", "))?;
        }
        if let Some(rows) = self.rows {
            write!(f, "  rows: {rows}")?;
        }
        writeln!(f)?;
        match self.inputs.as_slice() {
            [] => Ok(()),
            [only] => only.write(f, indent, indent),
            [others @ .., last] => {
                others.iter().try_for_each(|input| input.write(f, &format!("{indent}├ "), &format!("{indent}│ ")))?;
                last.write(f, &format!("{indent}└ "), &format!("{indent}  "))
            }
        }
    }
}

impl Display for PlanTree {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.write(f, "", "")
    }
}
