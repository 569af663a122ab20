//! Every state against every input.
