//! What a column's name says about it.

const ID_WORDS: &str = "id mrn seqn seqno patid subjid usubjid pid ssn nhs patient subject record";
/// Things that are numbered. A name such as `wardid` is one of them and one of the endings; `lipid` is not.
const NUMBERED: &str = "patient pat pt subject person case record chart study stay visit encounter admission episode sample specimen \
    household family doctor physician surgeon nurse provider ward hospital hosp site unit centre center clinic practice bed room";
/// These are numbered too, though a name that has them is not taken for that of an id.
const ALSO_NUMBERED: &str =
    "participant member respondent individual child donor animal icustay patientunitstay hadm";
const NUMBER_ENDINGS: [&str; 5] = ["id", "no", "nr", "num", "number"];
const CODE_WORDS: &str = "icd icdo code zip zipcode postcode postal drg cpt snomed loinc atc icdcode";
/// These name codes only if nothing but a number goes with them: `diag_1`, and not `age_at_diagnosis`.
const LONE_CODE_WORDS: &str = "dx diag diagnosis procedure ward hospital site clinic centre center";
/// Ids that name an entry of a vocabulary, and no person: OMOP's concepts, MIMIC's items, and their kin.
const VOCABULARIES: &str = "concept item analyte loinc";
const COMMENT_WORDS: &str = "comment comments note notes remark remarks freetext memo narrative specify bemerkung bemerkungen kommentar \
    anmerkung anmerkungen commentaire commentaires remarque remarques comentario comentarios observaciones opmerking opmerkingen";
/// Each site has places of its own.
const PLACE_WORDS: &str = "site centre center hospital hosp clinic ward practice institution facility location campus city town region \
    county country state district zentrum klinik standort centro";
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

/// Whether the name has a word for a person, a stay or a place, or is a bare word for an id.
pub(crate) fn is_of_a_numbered_thing(name: &str) -> bool {
    let is_thing = |word: &String| {
        let stems = NUMBER_ENDINGS.iter().filter_map(|ending| word.strip_suffix(ending));
        stems.chain([&**word]).any(|stem| is_among(stem, NUMBERED) || is_among(stem, ALSO_NUMBERED))
    };
    match &words(name)[..] {
        [word] if is_among(word, ID_WORDS) => true,
        words => words.iter().any(is_thing),
    }
}

pub(crate) fn is_of_concepts(name: &str) -> bool {
    let words = words(name);
    match Vec::from_iter(words.iter().map(String::as_str))[..] {
        [.., word, "id"] => is_among(word, VOCABULARIES),
        [.., word] => word.strip_suffix("id").is_some_and(|stem| is_among(stem, VOCABULARIES)),
        [] => false,
    }
}

pub(crate) fn is_of_comments(name: &str) -> bool {
    match &words(name)[..] {
        [.., free, text] if free == "free" && text == "text" => true,
        // `note_type` says which kind of note there is.
        [.., last] => is_among(last, COMMENT_WORDS),
        [] => false,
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

pub(crate) fn is_of_places(name: &str) -> bool {
    let stem = |word: &str| {
        NUMBER_ENDINGS.iter().find_map(|ending| word.strip_suffix(ending)).unwrap_or(word).to_owned()
    };
    words(name).iter().any(|word| is_among(word, PLACE_WORDS) || is_among(&stem(word), PLACE_WORDS))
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
        assert!(["measurement_concept_id", "ITEMID", "ConceptID"].into_iter().all(is_of_concepts));
        assert!(
            ["AE_Comments", "note2", "free text"].into_iter().all(is_of_comments)
                && !is_of_comments("note_type")
        );
        assert!(["icd9_code", "ICD10", "diag_1", "Zip"].into_iter().all(is_of_codes));
        assert!(!["age_at_diagnosis", "icd_count", "hospital_days"].into_iter().any(is_of_codes));
    }
}
