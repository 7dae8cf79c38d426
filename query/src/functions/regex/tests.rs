//! Random patterns against the parser's own matcher, which cannot be stopped but gives the same answers.

use super::*;

fn pattern(random: &mut fastrand::Rng, depth: usize) -> String {
    const ATOMS: [&str; 14] =
        ["a", "a", "b", "é", ".", "[ab]", r"\p{L}", "(?i:É)", "^", "$", r"\b", "(?<=a)", "(?<!ab|é)", "(?m:^)"];
    const REPEATS: [&str; 10] = ["*", "+", "?", "*?", "+?", "??", "*+", "{2}", "{1,3}", "{0,2}?"];
    if depth == 0 {
        return ATOMS[random.usize(..ATOMS.len())].into();
    }
    let [a, b] = [(); 2].map(|()| {
        let depth = random.usize(..depth);
        pattern(random, depth)
    });
    match random.usize(..9) {
        0 => format!("(?:{a}|{b})"),
        1 => format!("(?={a}){b}"),
        2 => format!("(?!{a}){b}"),
        3 => format!("(?>{a}){b}"),
        // Engines differ on a round that matches nothing.
        4..7 => format!("(?:{a}[^ ]){}", REPEATS[random.usize(..REPEATS.len())]),
        _ => a + &b,
    }
}

#[test]
fn random_patterns_agree_with_another_matcher() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut cache = PatternCache::default();
    let mut matched = 0;
    for _ in 0..2000 {
        let [a, b] = [(); 2].map(|()| pattern(&mut random, 3));
        let pattern = Text::from(if random.u8(..4) == 0 { format!(r"({a}){b}\1.*") } else { format!("{a}{b}.?") });
        let translated = translate(&pattern, Anchors::Exact).unwrap();
        let reference = fancy_regex::Regex::new(&format!(r"\A(?:{translated})\z")).unwrap();
        for _ in 0..20 {
            let text: String =
                (0..random.usize(..6)).filter_map(|_| random.choice(['a', 'a', 'b', 'é', ' ', '\n'])).collect();
            let found = cache.matches(&pattern, &text, &mut Budget::default()).unwrap();
            assert_eq!(found, reference.is_match(&text).unwrap(), "{text:?} =~ {pattern}");
            matched += usize::from(found);
        }
        assert!(cache.bytes <= MAX_CACHED_BYTES);
    }
    assert!(matched > 2000, "{matched} matched");
}

#[test]
fn rare_constructs() {
    for (text, pattern, expected) in [
        ("aab", r"(?=a)(?:a*)*\bb|(?:a|)+(?<=a)b", Some(true)),
        ("éÉ", r"(?i)(é)\1", Some(true)),
        ("éÉ", r"(?<x>é)\k<x>", Some(false)),
        ("b", r"(?:(a)|b)\1", Some(false)),
        ("a", "[a&&b]", Some(false)),
        ("a", r"(a)\2", None),
        ("a", "a{2,1}", None),
        ("a", "(?<=a+)a", None),
        ("a", r"\p{Nonsense}", None),
    ] {
        let found = PatternCache::default().matches(&pattern.into(), text, &mut Budget::default());
        assert_eq!(found.ok(), expected, "{text} =~ {pattern}");
    }
}
