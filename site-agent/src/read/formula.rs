//! Text that a spreadsheet would run.

/// Keeps text that came from elsewhere from becoming a spreadsheet formula.
pub(crate) fn defused(text: &str) -> String {
    let is_live =
        text.trim_start().starts_with(['=', '+', '-', '@']) && !text.parse::<f64>().is_ok_and(f64::is_finite);
    if is_live && !text.chars().all(|c| "+-/±".contains(c)) { format!("'{text}") } else { text.to_owned() }
}

#[cfg(test)]
mod tests {
    use super::defused;

    #[test]
    fn only_what_could_be_a_formula_is_defused() {
        assert_eq!(
            ["=1+1", "@cmd", "-x", "-inf", "-1.5", "++", "+/-", "a=b"].map(defused),
            ["'=1+1", "'@cmd", "'-x", "'-inf", "-1.5", "++", "+/-", "a=b"]
        );
    }
}
