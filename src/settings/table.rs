//! A table of known keys. Asking for a key is what makes it known, so none is listed twice.

use std::collections::BTreeMap;

use super::field::{Field, Result};
use crate::{
    ConfigError,
    ConfigErrorKind::{Missing, Unsupported},
};

pub(super) struct Table<'a> {
    whole: Field<'a>,
    unread: BTreeMap<&'a str, Field<'a>>,
    known: Vec<&'static str>,
}

impl<'a> Table<'a> {
    pub(super) fn new(whole: Field<'a>) -> Result<Self> {
        Ok(Self {
            unread: whole.entries()?,
            known: Vec::new(),
            whole,
        })
    }

    pub(super) fn take(&mut self, key: &'static str) -> Option<Field<'a>> {
        self.known.push(key);
        self.unread.remove(key).filter(|field| !field.is_null())
    }

    pub(super) fn require(&mut self, key: &'static str) -> Result<Field<'a>> {
        self.take(key).ok_or_else(|| {
            // One of them is likely to be this key, misspelt.
            let others: Vec<_> = self
                .unread
                .keys()
                .map(|key| self.whole.path_of(key))
                .collect();
            let advice = match others.is_empty() {
                true => "is required".to_owned(),
                false => format!("is required; found {}", others.join(", ")),
            };
            ConfigError::new(self.whole.path_of(key), Missing, advice)
        })
    }

    pub(super) fn get<T>(
        &mut self,
        key: &'static str,
        read: impl FnOnce(&Field<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.take(key).as_ref().map(read).transpose()
    }

    /// Passes the value of `key` to a setter, if there is one.
    pub(super) fn set<C, T>(
        &mut self,
        config: C,
        key: &'static str,
        read: impl FnOnce(&Field<'a>) -> Result<T>,
        setter: impl FnOnce(C, T) -> C,
    ) -> Result<C> {
        Ok(match self.get(key, read)? {
            Some(value) => setter(config, value),
            None => config,
        })
    }

    /// Calls a setter that takes no value, if `key` is true.
    pub(super) fn switch<C>(&mut self, config: C, key: &'static str, on: fn(C) -> C) -> Result<C> {
        self.set(
            config,
            key,
            Field::flag,
            |it, flag| if flag { on(it) } else { it },
        )
    }

    /// The items of a list that may be left out.
    pub(super) fn list(&mut self, key: &'static str) -> Result<Vec<Field<'a>>> {
        Ok(self.get(key, Field::list)?.unwrap_or_default())
    }

    /// The entries of a table that may be left out.
    pub(super) fn entries(&mut self, key: &'static str) -> Result<BTreeMap<&'a str, Field<'a>>> {
        Ok(self.get(key, Field::entries)?.unwrap_or_default())
    }

    pub(super) fn finish(&mut self) -> Result<()> {
        let Some((_, unknown)) = self.unread.pop_first() else {
            return Ok(());
        };
        self.known.sort_unstable();
        let advice = format!("unknown key; expected one of {}", self.known.join(", "));
        Err(unknown.error(Unsupported, advice))
    }
}

/// Passes each key that is present to the setter of the same name, read as its kind of value.
macro_rules! setters {
    ($table:ident, $config:ident, $($read:expr => [$($key:ident),+]),+ $(,)?) => {
        $($($config = $table.set($config, stringify!($key), $read, |it, value| it.$key(value))?;)+)+
    };
}

pub(super) use setters;
