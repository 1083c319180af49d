//! Offers and doubts, from the types of `htree-plan` to the messages of `study.proto` and back.

use htree_plan::columns::{Content, Offer};
use htree_plan::{ColumnDoubt, DoubtKind};

use crate::wire;

impl From<Offer> for wire::Offer {
    fn from(Offer { name, content, labels, ranks }: Offer) -> Self {
        let content = match content {
            Content::Empty => wire::offer::Content::Empty,
            Content::Numbers => wire::offer::Content::Numbers,
            Content::Codes => wire::offer::Content::Codes,
            Content::Labels => wire::offer::Content::Labels,
        };
        Self { name, content: content.into(), labels, ranks }
    }
}

impl From<wire::Offer> for Offer {
    /// A content that this release does not know counts as empty.
    fn from(offer: wire::Offer) -> Self {
        let content = match offer.content() {
            wire::offer::Content::Empty => Content::Empty,
            wire::offer::Content::Numbers => Content::Numbers,
            wire::offer::Content::Codes => Content::Codes,
            wire::offer::Content::Labels => Content::Labels,
        };
        Self { name: offer.name, content, labels: offer.labels, ranks: offer.ranks }
    }
}

impl From<ColumnDoubt> for wire::Doubt {
    fn from(ColumnDoubt { column, kind }: ColumnDoubt) -> Self {
        use wire::doubt::Kind;
        let kind = match kind {
            DoubtKind::MissingCode => Kind::MissingCode,
            DoubtKind::NegativeTime => Kind::NegativeTime,
            DoubtKind::Bounds => Kind::Bounds,
            DoubtKind::Unit => Kind::Unit,
            DoubtKind::Spelling => Kind::Spelling,
            DoubtKind::Far => Kind::Far,
            DoubtKind::Formulas => Kind::Formulas,
            DoubtKind::TwoUnits => Kind::TwoUnits,
            DoubtKind::Quantities => Kind::Quantities,
            DoubtKind::Flag => Kind::Flag,
            DoubtKind::Stray => Kind::Stray,
            DoubtKind::Answers => Kind::Answers,
            DoubtKind::Codes => Kind::Codes,
            DoubtKind::Zeros => Kind::Zeros,
            DoubtKind::Dates => Kind::Dates,
            DoubtKind::Applies => Kind::Applies,
            DoubtKind::Derived => Kind::Derived,
            DoubtKind::Key => Kind::Key,
            DoubtKind::Layout => Kind::Layout,
        };
        Self { column, kind: kind.into() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_offer_survives_the_wire_and_an_unknown_content_is_empty() {
        for content in [Content::Empty, Content::Numbers, Content::Codes, Content::Labels] {
            let offer = Offer { name: "sex".into(), content, labels: vec!["F".into()], ranks: vec![2] };
            let sent = wire::Offer::from(offer.clone());
            assert_eq!(sent.content().as_str_name().to_lowercase(), content.key());
            assert_eq!(Offer::from(sent), offer);
        }
        assert_eq!(
            Offer::from(wire::Offer { content: 77, ..wire::Offer::default() }).content,
            Content::Empty
        );
    }

    #[test]
    fn the_kinds_of_doubt_have_the_names_and_the_order_of_the_wire() {
        use DoubtKind::*;
        let kinds = [
            MissingCode,
            NegativeTime,
            Bounds,
            Unit,
            Spelling,
            Far,
            Formulas,
            TwoUnits,
            Quantities,
            Flag,
            Stray,
            Answers,
            Codes,
            Zeros,
            Dates,
            Applies,
            Derived,
            Key,
            Layout,
        ];
        let sent = kinds.map(|kind| wire::Doubt::from(ColumnDoubt { column: String::new(), kind }).kind());
        assert!(kinds.is_sorted() && sent.is_sorted());
        assert_eq!(sent.map(wire::doubt::Kind::key), kinds.map(DoubtKind::key));
    }
}
