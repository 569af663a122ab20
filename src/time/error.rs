//! Why a text or a number is not a time.

/// A text or a number does not stand for a time, a zone or a timeframe.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CalendarError {
    /// The text is in no form that is understood.
    #[error("expected {expected}")]
    #[non_exhaustive]
    Malformed {
        /// What would have been understood.
        expected: &'static str,
    },
    /// A number is too small, too large or not finite.
    #[error("{what} is out of range")]
    #[non_exhaustive]
    OutOfRange {
        /// What the number stands for.
        what: &'static str,
    },
    /// There is no such date, time or zone.
    #[error(transparent)]
    Invalid(#[from] jiff::Error),
}
