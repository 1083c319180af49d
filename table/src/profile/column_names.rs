//! What a column's name says about it.

const ID_WORDS: &str = "id mrn seqn seqno patid subjid usubjid pid ssn nhs patient subject record";
/// Things that are numbered. A name such as `wardid` is one of them and one of the endings; `lipid` is not.
const NUMBERED: &str = "patient pat pt subject person case record chart study stay visit encounter admission episode sample specimen \
    household family doctor physician surgeon nurse provider ward hospital hosp site unit centre center clinic practice bed room";
const NUMBER_ENDINGS: [&str; 5] = ["id", "no", "nr", "num", "number"];
const CODE_WORDS: &str = "icd icdo code zip zipcode postcode postal drg cpt snomed loinc atc icdcode";
/// These name codes only if nothing but a number goes with them: `diag_1`, and not `age_at_diagnosis`.
const LONE_CODE_WORDS: &str = "dx diag diagnosis procedure ward hospital site clinic centre center";
const DATE_WORDS: &str = "date dt dob dod datum fecha birthdate admitted discharged";

fn is_among(word: &str, words: &str) -> bool {
    words.split_whitespace().any(|listed| listed == word)
}

/// A name's words, in lower case. Anything but a letter ends a word, and a capital after a small letter begins one.
fn words(name: &str) -> Vec<String> {
    let letters: Vec<char> = name.chars().collect();
    let runs = letters
        .chunk_by(|a, b| a.is_alphabetic() && b.is_alphabetic() && !(a.is_lowercase() && b.is_uppercase()));
    runs.filter(|run| run[0].is_alphabetic()).map(|run| String::from_iter(run).to_lowercase()).collect()
}

pub(crate) fn is_of_an_id(name: &str) -> bool {
    let is_run_together = |word: &str| {
        NUMBER_ENDINGS
            .iter()
            .filter_map(|ending| word.strip_suffix(ending))
            .any(|start| is_among(start, NUMBERED))
    };
    let words = words(name);
    match Vec::from_iter(words.iter().map(String::as_str))[..] {
        [.., "id" | "mrn"] => true,
        [word] => is_among(word, ID_WORDS) || is_run_together(word),
        [word, ending] if NUMBER_ENDINGS.contains(&ending) => {
            is_among(word, ID_WORDS) || is_among(word, NUMBERED)
        }
        _ => false,
    }
}

pub(crate) fn is_of_codes(name: &str) -> bool {
    match &words(name)[..] {
        [word] => is_among(word, CODE_WORDS) || is_among(word, LONE_CODE_WORDS),
        // `icd_count` counts codes.
        [.., last] => is_among(last, CODE_WORDS),
        [] => false,
    }
}

pub(crate) fn is_of_a_date(name: &str) -> bool {
    words(name).iter().any(|word| is_among(word, DATE_WORDS) || word.ends_with("date"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_read_by_their_words() {
        assert!(
            ["ID", "wardid", "PatientID", "visitNo", "hospital_number", "icustay_id"]
                .into_iter()
                .all(is_of_an_id)
        );
        assert!(!["lipid", "uric acid", "NO", "number"].into_iter().any(is_of_an_id));
        assert!(["icd9_code", "ICD10", "diag_1", "Zip"].into_iter().all(is_of_codes));
        assert!(!["age_at_diagnosis", "icd_count", "hospital_days"].into_iter().any(is_of_codes));
    }
}
