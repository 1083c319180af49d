//! The numbers that someone sees of one neighbour.

use std::collections::BTreeMap;

use serde_json::Value;

/// Lists of numbers. Those of the same name mean the same in all neighbours and replicates.
#[derive(Clone, Default)]
pub(crate) struct View(pub(crate) BTreeMap<String, Vec<f64>>);

/// The mean of some lists of one length.
pub(crate) fn mean<'a>(lists: impl IntoIterator<Item = &'a [f64]>) -> Vec<f64> {
    let lists = Vec::from_iter(lists);
    let at = |place: usize| lists.iter().map(|list| list[place]).sum::<f64>() / lists.len() as f64;
    (0..lists[0].len()).map(at).collect()
}

impl View {
    /// Some `sums` of one `kind`, in their order. Those of one length are also averaged, which wears the fresh factor away.
    pub(crate) fn of_sums(kind: &str, sums: impl IntoIterator<Item = Vec<f64>>) -> Self {
        let (mut by_length, mut view) = (BTreeMap::<usize, Vec<Vec<f64>>>::new(), Self::default());
        sums.into_iter().for_each(|sum| by_length.entry(sum.len()).or_default().push(sum));
        for (length, sums) in by_length {
            if sums.len() > 1 {
                view.0.insert(format!("{kind} {length} mean"), mean(sums.iter().map(Vec::as_slice)));
            }
            view.0.extend((0..).zip(sums).map(|(nth, sum)| (format!("{kind} {length} {nth}"), sum)));
        }
        view
    }

    /// Every number in a `document`, times the `count` of patients that turns a mean into a total.
    pub(crate) fn of_document(document: &Value, count: f64) -> Self {
        let mut view = Self::default();
        view.add_numbers(String::new(), document);
        view.0.values_mut().flatten().for_each(|number| *number *= count);
        view
    }

    fn add_numbers(&mut self, path: String, value: &Value) {
        match value {
            Value::Number(number) => self.0.entry(path).or_default().extend(number.as_f64()),
            Value::Array(items) => {
                for (index, item) in items.iter().enumerate() {
                    self.add_numbers(
                        if item.is_number() { path.clone() } else { format!("{path}/{index}") },
                        item,
                    );
                }
            }
            // The network's weights come from its rounds, and are stored as bytes.
            Value::Object(entries) => entries
                .iter()
                .filter(|(key, _)| *key != "weights")
                .for_each(|(key, entry)| self.add_numbers(format!("{path}/{key}"), entry)),
            _ => {}
        }
    }

    pub(crate) fn and(mut self, other: Self) -> Self {
        self.0.extend(other.0);
        self
    }

    /// The difference from a `neighbour`, in the lists that both have.
    pub(crate) fn less(mut self, neighbour: &Self) -> Self {
        self.0.retain(|name, list| {
            let Some(other) = neighbour.0.get(name) else { return false };
            list.truncate(other.len());
            list.iter_mut().zip(other).for_each(|(number, other)| *number -= other);
            true
        });
        self
    }
}
