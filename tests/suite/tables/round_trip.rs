//! Seeded random tables of every type, through every format that is written. Each recorded value comes back.

use std::sync::Arc;

use htree_tests::{Dice, Sheet};
use parquet::data_type::{
    BoolType, ByteArrayType, DataType, DoubleType, FixedLenByteArrayType, Int32Type, Int64Type,
};
use parquet::file::writer::{SerializedFileWriter, SerializedRowGroupWriter};
use parquet::schema::parser::parse_message_type;

use super::exports::Copier;

const SCHEMA: &str = "message table {
    optional int64 whole; optional double float; optional fixed_len_byte_array(16) decimal (DECIMAL(38, 6));
    optional int32 date (DATE); optional int64 instant (TIMESTAMP(NANOS, true)); optional int64 time (TIME(MICROS, false));
    optional boolean truth; optional binary text (STRING); optional binary share (STRING); required int32 row;
}";
const PIECES: [&str; 14] =
    ["a", "B", " x", "\"", ",", ";", "\n", "é", "漢", "'", "|", "007", "<b>", "_x000D_"];

/// A table in the making: as Parquet, and as the text that it must give.
struct Writer<'a> {
    group: SerializedRowGroupWriter<'a, Vec<u8>>,
    dice: Dice,
    rows: Vec<Vec<String>>,
}

impl Writer<'_> {
    /// Adds a column with missing values. `cell` makes a value and its text.
    fn column<T: DataType>(&mut self, cell: impl Fn(&mut Dice) -> (T::T, String)) {
        let (mut values, mut levels) = (Vec::new(), Vec::new());
        for row in &mut self.rows {
            let (value, text) = self.dice.chance(0.8).then(|| cell(&mut self.dice)).unzip();
            levels.push(value.is_some().into());
            values.extend(value);
            row.push(text.unwrap_or_default());
        }
        let mut column = self.group.next_column().unwrap().unwrap();
        column.typed::<T>().write_batch(&values, Some(&levels), None).unwrap();
        column.close().unwrap();
    }

    /// Adds the rows' numbers, so that no row is empty, and returns their text.
    fn finish(mut self) -> Vec<Vec<String>> {
        let mut numbers = self.group.next_column().unwrap().unwrap();
        numbers
            .typed::<Int32Type>()
            .write_batch(&Vec::from_iter(0..self.rows.len() as i32), None, None)
            .unwrap();
        numbers.close().unwrap();
        self.group.close().unwrap();
        self.rows.iter_mut().enumerate().for_each(|(number, row)| row.push(number.to_string()));
        self.rows
    }
}

/// A number of up to so many `digits`, with either sign.
fn digits(dice: &mut Dice, digits: usize) -> i128 {
    let size = (0..=dice.below(digits)).fold(0, |number, _| 10 * number + dice.below(10) as i128);
    if dice.chance(0.3) { -size } else { size }
}

fn clock(time: time::Time) -> String {
    let fraction = format!(".{:09}", time.nanosecond());
    let fraction = fraction.trim_end_matches("000").trim_end_matches('.');
    format!("{:02}:{:02}:{:02}{fraction}", time.hour(), time.minute(), time.second())
}

/// A random table as Parquet, and its text.
fn random_table(seed: u64) -> (Vec<u8>, Sheet) {
    let (schema, mut dice) = (parse_message_type(SCHEMA).unwrap(), Dice::new(seed));
    let header = schema.get_fields().iter().map(|field| field.name().to_owned()).collect();
    let mut file = SerializedFileWriter::new(Vec::new(), Arc::new(schema), Arc::default()).unwrap();
    // Short numbers are written as numbers, and a column with a long one as text.
    let (rows, length) = (vec![Vec::new(); 5 + dice.below(40)], [6, 15, 18][seed as usize % 3]);
    let mut writer = Writer { group: file.next_row_group().unwrap(), dice, rows };
    let moment = |nanoseconds: i128| time::OffsetDateTime::from_unix_timestamp_nanos(nanoseconds).unwrap();
    writer.column::<Int64Type>(|dice| {
        let number = digits(dice, length);
        (number as i64, number.to_string())
    });
    writer.column::<DoubleType>(|dice| {
        let number = dice.normal() * 10f64.powi(dice.below(12) as i32 - 6);
        (number, number.to_string())
    });
    writer.column::<FixedLenByteArrayType>(|dice| {
        let number = digits(dice, 2 * length);
        let text = format!(
            "{}{}.{:06}",
            if number < 0 { "-" } else { "" },
            number.abs() / 1_000_000,
            number.abs() % 1_000_000
        );
        (number.to_be_bytes().to_vec().into(), text.trim_end_matches('0').trim_end_matches('.').to_owned())
    });
    writer.column::<Int32Type>(|dice| {
        let day = digits(dice, 5);
        (day as i32, moment(day * 86_400_000_000_000).date().to_string())
    });
    writer.column::<Int64Type>(|dice| {
        let count = digits(dice, 18);
        (count as i64, format!("{} {}+00:00", moment(count).date(), clock(moment(count).time())))
    });
    writer.column::<Int64Type>(|dice| {
        let count = digits(dice, 10).abs();
        (count as i64, clock(moment(1000 * count).time()))
    });
    writer.column::<BoolType>(
        |dice| if dice.chance(0.5) { (true, "TRUE".into()) } else { (false, "FALSE".into()) },
    );
    let text = |text: String| (text.as_str().into(), text);
    writer.column::<ByteArrayType>(|dice| {
        text(String::from_iter((0..=dice.below(6)).map(|_| PIECES[dice.below(PIECES.len())])))
    });
    writer.column::<ByteArrayType>(|dice| text(format!("{}%", digits(dice, 5) as f64 / 100.0)));
    let rows = writer.finish();
    (file.into_inner().unwrap(), Sheet { header, rows })
}

#[test]
fn every_recorded_value_comes_back_from_every_format() {
    let copier = Copier::new();
    for seed in 0..12 {
        let (parquet, expected) = random_table(seed);
        copier.0.write("typed", parquet);
        for out in ["a.csv", "a.xlsx", "a.parquet"] {
            copier.copy("typed", out);
            copier.copy(out, "back.csv");
            let found = copier.0.sheet("back.csv");
            assert_eq!(found.header, expected.header);
            for name in &expected.header {
                assert_eq!(found.column(name), expected.column(name), "{name} through {out}, seed {seed}");
            }
        }
    }
}
