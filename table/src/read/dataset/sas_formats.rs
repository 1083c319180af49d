//! SAS's own formats of dates and times, by what their values count (SAS 9.4 Formats and Informats, and its guide to national languages).
//!
//! A study may give a format of its own any other name, such as `TIMEPT`, so a name must match in full.

use crate::read::clock::{Clock, DAY, SECOND, YEAR_1960};
use crate::read::conventions::Conventions;

/// The names of some formats: each of the stems, with each of the endings. `-` stands for no ending.
type Family = (&'static str, &'static str);

const ISO: &str = "B8601 E8601 IS8601 ND8601";
const LANGUAGES: &str =
    "AFR CAT CRO CSY DAN DES DEU ENG ESP EUR FIN FRA FRS HUN ITA MAC NLD NOR POL PTG RUS SLO SVE";
const NATIONAL: &str = "- L M MD MDL MDM MDS MN S W WN YM YML YMM YMS YQ YQL YQM YQS YR YW CP";
const OF_DAYS: [Family; 6] = [
    (
        "DATE DAY DOWNAME HDATE HEBDATE JULDAY JULIAN MINGUO MONNAME MONTH MONYY NENGO PDJULG PDJULI QTR QTRR YEAR YYMON",
        "-",
    ),
    ("WEEKDATE WEEKDATX WEEKDAY WEEKU WEEKV WEEKW WORDDATE WORDDATX YYWEEKU YYWEEKV YYWEEKW YYQZ", "-"),
    ("DDMMYY MMDDYY YYMMDD MMYY YYMM YYQ YYQR", "- B C D N P S"),
    (ISO, "DA"),
    (LANGUAGES, "DFDD DFDE DFDN DFDWN DFMN DFMY DFWDX DFWKX"),
    ("NLDATE", NATIONAL),
];
const OF_SECONDS: [Family; 5] = [
    ("DATEAMPM DATETIME DTDATE DTMONYY DTWEEKV DTWKDATX DTYEAR DTYYQC MDYAMPM", "-"),
    (ISO, "DN DT DX DZ LX"),
    (LANGUAGES, "DFDT"),
    ("NLDATM", NATIONAL),
    ("NLDATM", "AP DT TM TZ WZ Z"),
];
const OF_TIMES: [Family; 2] =
    [("HHMM HOUR MMSS NLTIMAP NLTIME TIME TIMEAMPM TOD", "-"), (ISO, "LZ TM TX TZ")];
/// Release 0.2 knew the formats whose names begin like these.
const STARTS_IN_RELEASE_02: &str = "DATE DTDATE E8601DA E8601DN E8601DT E8601DZ E8601TM B8601DA B8601DN B8601DT B8601TM IS8601DA IS8601DT \
    IS8601TM NLDATE NLDATM NLTIME MDYAMPM DDMMYY MMDDYY YYMM YYMON MMYY MONYY YYQ WEEKDAT WORDDAT JULIAN EURDFD TIME TOD HHMM HOUR MMSS";

/// Whether a `format`, which may have a width and decimals, is in one of these `families`. No name ends in a digit.
fn is_among(format: &str, families: &[Family]) -> bool {
    let name = format.trim().trim_end_matches(|c: char| c.is_ascii_digit() || c == '.').to_uppercase();
    families.iter().any(|(stems, endings)| {
        let mut rests = stems.split(' ').filter_map(|stem| name.strip_prefix(stem));
        rests.any(|rest| endings.split(' ').any(|ending| ending.trim_matches('-') == rest))
    })
}

/// What the numbers with this `format` count, if they are dates or times.
pub(super) fn clock(format: &str) -> Option<Clock> {
    let clocks: [(&[Family], Clock); 3] = [
        (&OF_DAYS, Clock::Calendar { epoch: YEAR_1960, unit: DAY }),
        (&OF_SECONDS, Clock::Calendar { epoch: YEAR_1960, unit: SECOND }),
        (&OF_TIMES, Clock::Elapsed { unit: SECOND }),
    ];
    clocks.into_iter().find(|(families, _)| is_among(format, families)).map(|(_, clock)| clock)
}

/// Whether a `format` can mark a date or a time under these `conventions`.
pub(super) fn is_known(format: &str, conventions: Conventions) -> bool {
    conventions.is_current()
        || STARTS_IN_RELEASE_02.split_whitespace().any(|start| format.to_uppercase().starts_with(start))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_format_counts_what_sas_says_and_a_studys_own_counts_nothing() {
        for (formats, text) in [
            ("YEAR date9. YYMMDD10 mmddyys DEUDFDD NLDATEYM E8601DA", "1960-01-02"),
            ("DTMONYY B8601DZ DATETIME22.3 E8601DN EURDFDT NLDATMZ", "1960-01-01 00:00:01"),
            ("TIME8. TIMEAMPM E8601TZ TOD", "00:00:01"),
        ] {
            formats
                .split(' ')
                .for_each(|format| assert_eq!(clock(format).unwrap().text("1").unwrap(), text, "{format}"));
        }
        assert!(
            ["TIMEPT", "DATEFMT", "HOURS", "YEARGRP", "TODAY", "BEST12", "8.2", ""]
                .iter()
                .all(|format| clock(format).is_none())
        );
        assert!(!is_known("YEAR", Conventions::Release02) && is_known("date9", Conventions::Release02));
    }
}
