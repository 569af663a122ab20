//! One value with its path, and the ways to read it. No error here quotes a value.

use std::{borrow::Cow, collections::BTreeMap, env, net::IpAddr, path::PathBuf, time::Duration};

use humantime_serde::re::humantime;

use super::{Settings, node::Node, table::Table};
use crate::{
    ConfigError,
    ConfigErrorKind::{self, Conflict, Malformed, Missing, OutOfRange},
};

pub(super) type Result<T, E = ConfigError> = std::result::Result<T, E>;

#[derive(Clone)]
pub(super) struct Field<'a> {
    path: String,
    node: &'a Node,
    settings: &'a Settings,
}

impl<'a> Field<'a> {
    pub(super) fn root(settings: &'a Settings) -> Self {
        Self {
            path: String::new(),
            node: &settings.root,
            settings,
        }
    }

    pub(super) fn text(&self) -> Result<Cow<'a, str>> {
        match self.node {
            Node::Text(text) => Ok(text.into()),
            Node::Table(_) => Ok(self.table(|it| it.require("env")?.variable())?.into()),
            _ => Err(self.error(Malformed, "must be text in quotes, or `{ env = \"NAME\" }`")),
        }
    }

    pub(super) fn flag(&self) -> Result<bool> {
        let flag = match self.node {
            Node::Bool(flag) => Some(*flag),
            _ => self.spelled()?.and_then(|text| text.parse().ok()),
        };
        flag.ok_or_else(|| self.error(Malformed, "must be true or false"))
    }

    pub(super) fn number<T: TryFrom<i128>>(&self) -> Result<T> {
        self.scaled(&[], "must be a whole number")
    }

    pub(super) fn size(&self) -> Result<usize> {
        let units = [("KiB", 1 << 10), ("MiB", 1 << 20), ("GiB", 1 << 30)];
        let advice = "must be a whole number of bytes, or of KiB, MiB or GiB as in \"16MiB\"";
        self.scaled(&units, advice)
    }

    pub(super) fn duration(&self) -> Result<Duration> {
        let text = self.spelled()?.unwrap_or_default();
        if text == "never" {
            return Ok(Duration::MAX);
        }
        // The parser takes `M` for months, which would turn a timeout of minutes off in silence.
        let is_plain = !text.contains('M');
        // It panics on a sum at the very end of `Duration`'s range, which such text cannot reach.
        let mut numbers = text.split(|c: char| !c.is_ascii_digit() && !c.is_whitespace());
        let is_short = text.len() <= 64 && numbers.all(|number| number.trim().len() <= 11);
        let duration = (is_plain && is_short).then(|| humantime::parse_duration(&text).ok());
        duration.flatten().ok_or_else(|| {
            let advice =
                "must be a duration with a lower-case unit, such as \"250ms\", or \"never\"";
            self.error(Malformed, advice)
        })
    }

    /// `None` for `"never"`.
    pub(super) fn unless_never<T>(&self, read: fn(&Self) -> Result<T>) -> Result<Option<T>> {
        match self.spelled()?.as_deref() {
            Some("never") => Ok(None),
            _ => read(self).map(Some),
        }
    }

    pub(super) fn address(&self) -> Result<IpAddr> {
        let address = self.text()?.trim().parse();
        address.map_err(|_| self.error(Malformed, "must be an IP address"))
    }

    pub(super) fn file(&self) -> Result<PathBuf> {
        Ok(self.settings.directory.join(&*self.text()?))
    }

    pub(super) fn list(&self) -> Result<Vec<Self>> {
        let Node::List(items) = self.node else {
            return Err(self.error(Malformed, "must be a list"));
        };
        let item = |(index, node)| self.child(format!("{}[{index}]", self.path), node);
        Ok(items.iter().enumerate().map(item).collect())
    }

    /// A table whose keys the user chooses.
    pub(super) fn entries(&self) -> Result<BTreeMap<&'a str, Self>> {
        let written = match self.node {
            Node::Table(entries) => &entries[..],
            Node::Null => &[],
            _ => return Err(self.error(Malformed, "must be a table")),
        };
        let mut entries = BTreeMap::new();
        for (key, node) in written {
            if let Some(twin) = entries.insert(&**key, self.child(self.path_of(key), node)) {
                return Err(twin.error(Conflict, "is given twice"));
            }
        }
        Ok(entries)
    }

    /// A table with no other keys than those that `read` asks for.
    pub(super) fn table<T>(&self, read: impl FnOnce(&mut Table<'a>) -> Result<T>) -> Result<T> {
        let mut table = Table::new(self.clone())?;
        let value = read(&mut table)?;
        table.finish().map(|()| value)
    }

    /// One of the `shared` values by its name, or one that is written out here.
    pub(super) fn shared_or<T: Clone>(
        &self,
        shared: &BTreeMap<String, T>,
        read: impl FnOnce(&Self) -> Result<T>,
    ) -> Result<T> {
        let Node::Text(name) = self.node else {
            return read(self);
        };
        shared.get(name).cloned().ok_or_else(|| {
            let names: Vec<_> = shared.keys().collect();
            self.error(
                Missing,
                format!("is not one of the defined names, {names:?}"),
            )
        })
    }

    pub(super) fn is_table(&self) -> bool {
        matches!(self.node, Node::Table(entries) if entries.iter().all(|(key, _)| key != "env"))
    }

    pub(super) fn is_null(&self) -> bool {
        matches!(self.node, Node::Null)
    }

    /// Passes the text to a setter that can refuse it.
    pub(super) fn parse<T>(&self, setter: impl FnOnce(&str) -> Result<T>) -> Result<T> {
        self.blame(setter(&self.text()?))
    }

    /// Makes a setter's error this field's.
    pub(super) fn blame<T>(&self, result: Result<T>) -> Result<T> {
        result.map_err(|error| error.at(self.path.clone()))
    }

    /// Makes the error of a whole config's check that of the key which it names.
    pub(super) fn blame_key<T>(&self, result: Result<T>) -> Result<T> {
        result.map_err(|error| {
            let path = self.path_of(error.setting());
            error.at(path)
        })
    }

    pub(super) fn error(
        &self,
        kind: ConfigErrorKind,
        advice: impl Into<Cow<'static, str>>,
    ) -> ConfigError {
        let path = if self.path.is_empty() {
            "settings"
        } else {
            &self.path
        };
        ConfigError::new(path.to_owned(), kind, advice)
    }

    pub(super) fn path_of(&self, key: &str) -> String {
        // A whole header line or `name=value` is easily put where only the name belongs.
        let name = key.split([':', '=']).next().unwrap_or_default();
        let cut = if name.len() < key.len() { "..." } else { "" };
        let dot = if self.path.is_empty() { "" } else { "." };
        format!("{}{dot}{}{cut}", self.path, name.escape_debug())
    }

    fn child(&self, path: String, node: &'a Node) -> Self {
        let settings = self.settings;
        Self {
            path,
            node,
            settings,
        }
    }

    /// A value that is not text by nature, but is written as text or comes from a variable.
    fn spelled(&self) -> Result<Option<String>> {
        match self.node {
            Node::Text(_) | Node::Table(_) => Ok(Some(self.text()?.trim().to_owned())),
            _ => Ok(None),
        }
    }

    fn scaled<T: TryFrom<i128>>(&self, units: &[(&str, i128)], advice: &'static str) -> Result<T> {
        let parse = |text: String| {
            let split = |&(unit, scale)| Some((text.strip_suffix(unit)?, scale));
            let (digits, scale) = units.iter().find_map(split).unwrap_or((&text, 1));
            Some(digits.trim().parse::<i128>().ok()?.saturating_mul(scale))
        };
        let number = match self.node {
            Node::Integer(number) => Some(*number),
            _ => self.spelled()?.and_then(parse),
        };
        let number = number.ok_or_else(|| self.error(Malformed, advice))?;
        let advice = if number < 0 {
            "cannot be negative"
        } else {
            "is too large"
        };
        T::try_from(number).map_err(|_| self.error(OutOfRange, advice))
    }

    /// The value of the variable that this field names.
    fn variable(&self) -> Result<String> {
        let Node::Text(name) = self.node else {
            return Err(self.error(Malformed, "must be the name of a variable"));
        };
        let value = match &self.settings.variables {
            Some(lookup) => lookup(name),
            None => env::var(name).ok(),
        };
        value.filter(|value| !value.is_empty()).ok_or_else(|| {
            // What does not look like a name may be the secret itself.
            let is_name = name
                .bytes()
                .all(|b| matches!(b, b'A'..=b'Z' | b'0'..=b'9' | b'_'));
            let name = if is_name { name } else { "of this name" };
            let advice = format!("the environment variable {name} is unset, empty or not UTF-8");
            self.error(Missing, advice)
        })
    }
}
