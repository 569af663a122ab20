//! Prints one line per public item of the crate whose rustdoc JSON is given.

use std::{collections::BTreeSet, env, error::Error};

fn main() -> Result<(), Box<dyn Error>> {
    let json = env::args().nth(1).ok_or("usage: api-listing RUSTDOC_JSON")?;
    let api = public_api::Builder::from_rustdoc_json(json)
        .omit_blanket_impls(true)
        .build()?;
    // Of the auto traits, these are the ones that programs come to depend on.
    let unpromised = ["Freeze for", "UnwindSafe for", "UnsafeUnpin for", "StructuralPartialEq for"];
    let lines = api.items().map(ToString::to_string);
    let lines = lines.filter(|line| !unpromised.iter().any(|name| line.contains(name)));
    for line in lines.collect::<BTreeSet<_>>() {
        println!("{line}");
    }
    Ok(())
}
