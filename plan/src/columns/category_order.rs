//! The order of a column's categories. The first is the reference of a regression, and the later of two is the event.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use super::offer::Offer;
use crate::names::{label_key, name_key};

/// The order that the codes in the sites' files give to a column's categories.
#[derive(Default)]
pub(super) struct CodeOrder {
    /// Each category's least rank at any site, by its key.
    ranks: BTreeMap<String, u32>,
}

fn ranks(offer: &Offer) -> impl Iterator<Item = (String, u32)> {
    offer.labels.iter().map(|label| label_key(label)).zip(offer.ranks.iter().copied())
}

/// Numbers by their size, and then texts by the alphabet, as R's `factor` has them.
fn natural(left: &str, right: &str) -> Ordering {
    let size = |label: &str| label.parse().ok().filter(|number: &f64| number.is_finite());
    let [left_size, right_size] = [left, right].map(|label| size(label).unwrap_or(f64::INFINITY));
    left_size.total_cmp(&right_size).then_with(|| name_key(left).cmp(&name_key(right)))
}

impl CodeOrder {
    /// The order that suits all `offers`, or `None` if their codes contradict each other.
    pub(super) fn of(offers: &[&Offer]) -> Option<Self> {
        let mut order = Self::default();
        for (key, rank) in offers.iter().flat_map(|offer| ranks(offer)) {
            order.ranks.entry(key).and_modify(|least| *least = rank.min(*least)).or_insert(rank);
        }
        let agrees = |offer: &&Offer| {
            let mut coded = Vec::from_iter(ranks(offer));
            coded.sort_by_key(|&(_, rank)| rank);
            coded.is_sorted_by(|(earlier, _), (later, _)| order.compare(earlier, later).is_le())
        };
        offers.iter().all(agrees).then_some(order)
    }

    /// A blank comes first, because it is the box that was not ticked. Categories without a code come last.
    pub(super) fn compare(&self, left: &str, right: &str) -> Ordering {
        let place =
            |label: &str| (!label.is_empty(), self.ranks.get(&label_key(label)).copied().unwrap_or(u32::MAX));
        place(left).cmp(&place(right)).then_with(|| natural(left, right))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn coded(labels: &[(&str, u32)]) -> Offer {
        let (labels, ranks) = labels.iter().map(|&(label, rank)| (label.to_owned(), rank)).unzip();
        Offer { labels, ranks, ..Offer::default() }
    }

    fn sorted<const N: usize>(order: &CodeOrder, mut labels: [&'static str; N]) -> [&'static str; N] {
        labels.sort_by(|left, right| order.compare(left, right));
        labels
    }

    #[test]
    fn numbers_sort_by_size_after_a_blank_and_before_words() {
        let labels = ["nan", "20", "B", "5", "", "-10", "a", "-2", "7.5"];
        assert_eq!(
            sorted(&CodeOrder::default(), labels),
            ["", "-10", "-2", "5", "7.5", "20", "a", "B", "nan"]
        );
    }

    #[test]
    fn sites_that_name_different_categories_keep_the_order_of_their_codes() {
        let (north, south) = (coded(&[("Severe", 2), ("None", 0)]), coded(&[("mild", 1), ("NONE", 0)]));
        let order = CodeOrder::of(&[&north, &south, &Offer::default()]).unwrap();
        assert_eq!(sorted(&order, ["Fatal", "Mild", "None", "Severe"]), ["None", "Mild", "Severe", "Fatal"]);
    }

    #[test]
    fn opposite_codes_give_no_order() {
        let (north, south) = (coded(&[("Died", 1), ("Survived", 0)]), coded(&[("Died", 0), ("Survived", 1)]));
        assert!(CodeOrder::of(&[&north, &south]).is_none() && CodeOrder::of(&[&north, &north]).is_some());
    }
}
