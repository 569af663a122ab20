//! Trading days within a month.

use std::collections::BTreeSet;

use jiff::civil::{Date, Weekday};

/// Which days a market is open: Monday to Friday unless told otherwise.
///
/// Methods that take a `month` accept any date in it.
///
/// ```
/// use actix_tether::time::{Workdays, jiff::civil::date};
///
/// let market = Workdays::new().holidays([date(2024, 3, 29)]);
/// assert_eq!(market.last(date(2024, 3, 1)), Some(date(2024, 3, 28)));
/// ```
#[derive(Clone, Debug)]
pub struct Workdays {
    weekend: Vec<Weekday>,
    holidays: BTreeSet<Date>,
}

impl Workdays {
    /// Monday to Friday, with no holidays.
    pub fn new() -> Self {
        Self {
            weekend: vec![Weekday::Saturday, Weekday::Sunday],
            holidays: BTreeSet::new(),
        }
    }

    /// Adds days on which the market is closed.
    #[must_use]
    pub fn holidays(mut self, days: impl IntoIterator<Item = Date>) -> Self {
        self.holidays.extend(days);
        self
    }

    /// Replaces the days on which the market is closed every week.
    #[must_use]
    pub fn weekend(mut self, days: impl IntoIterator<Item = Weekday>) -> Self {
        self.weekend = days.into_iter().collect();
        self
    }

    /// Whether `day` is a workday.
    pub fn contains(&self, day: Date) -> bool {
        !self.weekend.contains(&day.weekday()) && !self.holidays.contains(&day)
    }

    /// A month's workdays, in order.
    pub fn in_month(&self, month: Date) -> impl DoubleEndedIterator<Item = Date> {
        (1..=month.days_in_month())
            .filter_map(move |day| month.with().day(day).build().ok())
            .filter(|day| self.contains(*day))
    }

    /// A month's first workday, if it has any.
    pub fn first(&self, month: Date) -> Option<Date> {
        self.in_month(month).next()
    }

    /// A month's last workday, if it has any.
    pub fn last(&self, month: Date) -> Option<Date> {
        self.in_month(month).next_back()
    }

    /// How many workdays a month has.
    pub fn count(&self, month: Date) -> usize {
        self.in_month(month).count()
    }

    /// Which workday of its month `day` is, counting from 1.
    pub fn index(&self, day: Date) -> Option<usize> {
        self.in_month(day)
            .position(|other| other == day)
            .map(|index| index + 1)
    }

    /// Whether `day` is one of its month's first `n` workdays. False if the month has fewer.
    pub fn is_among_first(&self, day: Date, n: usize) -> bool {
        self.index(day)
            .is_some_and(|index| (index..=self.count(day)).contains(&n))
    }

    /// Whether `day` is one of its month's last `n` workdays. False if the month has fewer.
    pub fn is_among_last(&self, day: Date, n: usize) -> bool {
        let count = self.count(day);
        self.index(day)
            .is_some_and(|index| (count + 1 - index..=count).contains(&n))
    }
}

impl Default for Workdays {
    fn default() -> Self {
        Self::new()
    }
}
