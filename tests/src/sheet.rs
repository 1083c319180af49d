//! A table read by the `csv` crate, independently of the product's reader.

/// A header and rows of cells, all as text.
#[derive(Clone, Debug, PartialEq)]
pub struct Sheet {
    pub header: Vec<String>,
    pub rows: Vec<Vec<String>>,
}

impl Sheet {
    pub fn parse(text: &str) -> Self {
        let records =
            csv::ReaderBuilder::new().has_headers(false).from_reader(text.as_bytes()).into_records();
        let mut rows: Vec<Vec<String>> =
            records.map(|record| record.unwrap().iter().map(String::from).collect()).collect();
        Self { header: rows.remove(0), rows }
    }

    #[track_caller]
    pub fn column(&self, name: &str) -> Vec<&str> {
        let index = self.header.iter().position(|heading| heading == name).expect(name);
        self.rows.iter().map(|row| row[index].as_str()).collect()
    }

    #[track_caller]
    pub fn numbers(&self, name: &str) -> Vec<f64> {
        self.column(name).into_iter().map(|cell| cell.parse().expect(name)).collect()
    }

    /// Asserts that this is `input` with its missing values filled and nothing else changed.
    #[track_caller]
    pub fn assert_completes(&self, input: &Self, is_missing: impl Fn(&str, &str) -> bool) {
        assert_eq!(
            (&self.header[..input.header.len()], self.rows.len()),
            (&input.header[..], input.rows.len())
        );
        for (before, after) in input.rows.iter().zip(&self.rows) {
            for ((name, before), after) in input.header.iter().zip(before).zip(after) {
                assert!(
                    if is_missing(name, before) { !is_missing(name, after) } else { before == after },
                    "{name}: {before:?} became {after:?}"
                );
            }
        }
    }
}
