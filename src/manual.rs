//! Compiles and runs the Rust blocks of the README and the manual as doctests.

macro_rules! pages {
    ($($(#[$condition:meta])* $name:ident $path:literal,)*) => {$(
        $(#[$condition])*
        #[doc = include_str!($path)]
        mod $name {}
    )*};
}

pages! {
    readme "../README.md",
    budgets "../docs/budgets.md",
    http "../docs/http.md",
    network "../docs/network.md",
    supervision "../docs/supervision.md",
    testing "../docs/testing.md",
    time "../docs/time.md",
    websocket "../docs/websocket.md",
}
