//! Which failures are the user's to mend. Exit codes and `Stop.is_mistake` both follow from this.

use htree_support::failure::Mistake;

/// Whether the user's input or settings caused `error`.
pub fn is_mistake(error: &anyhow::Error) -> bool {
    error.chain().any(|cause| {
        cause.is::<Mistake>() || matches!(cause.downcast_ref(), Some(htree_model::Error::Unusable(_)))
    })
}

#[cfg(test)]
mod tests {
    use htree_model::Error::{Malformed, Unusable};
    use htree_support::mistake;

    use super::is_mistake;

    #[test]
    fn a_mistake_is_found_under_context() {
        assert!(is_mistake(&mistake!("no").context("reading")));
        assert!(!is_mistake(&anyhow::anyhow!("no")));
    }

    #[test]
    fn an_unusable_plan_is_a_mistake_and_a_malformed_message_is_not() {
        assert!(is_mistake(&anyhow::Error::new(Unusable("no".into())).context("fitting")));
        assert!(!is_mistake(&Malformed("no".into()).into()));
    }
}
