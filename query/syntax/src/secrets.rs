//! Keeps passwords out of whatever shows or stores a statement's text.

/// For a command that sets a password: the text before the password. The text need not be valid, so that a password
/// whose quotes are missing or unbalanced is left out too.
pub fn before_password(text: &str) -> Option<&str> {
    let (mut names_user, mut at) = (false, 0);
    for piece in text.split_inclusive(|c: char| !c.is_ascii_alphabetic()) {
        let word = piece.trim_end_matches(|c: char| !c.is_ascii_alphabetic());
        let (before, after) = (&text[..at], &text[at + word.len()..]);
        // A label, a key, a parameter or a variable of such a name is no keyword.
        let is = |keyword: &str| {
            word.eq_ignore_ascii_case(keyword)
                && !before.ends_with([':', '.', '$', '('])
                && !after.starts_with([':', '.'])
        };
        if names_user && is("PASSWORD") {
            return Some(&text[..at + word.len()]);
        }
        names_user |= is("USER");
        at += piece.len();
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_after_the_keyword_goes() {
        for (text, expected) in [
            ("CREATE USER é SET PASSWORD 'secret' CHANGE REQUIRED", Some("CREATE USER é SET PASSWORD")),
            ("alter current user set/**/password from secret to 'it's'", Some("alter current user set/**/password")),
            ("ALTER USER $name SET PLAINTEXT PASSWORD`secret`", Some("ALTER USER $name SET PLAINTEXT PASSWORD")),
            ("MATCH (user:User {password: $password}) WITH user RETURN user.password", None),
            ("DROP USER ann", None),
        ] {
            assert_eq!(before_password(text), expected);
        }
    }
}
