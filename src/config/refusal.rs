//! Why a value was refused.

/// What there is to say of a bad value, beyond what was expected.
pub(super) type Refusal = Option<String>;

pub(super) fn because(reason: impl ToString) -> Refusal {
    Some(reason.to_string())
}

pub(super) fn too_large() -> Refusal {
    because("it is too large")
}
