//! Values, and changes to them.
//!
//! - `new_value`: a value on its way in.
//! - `effect`: one change in the stream of changes. `codec`: the numbers and strings that it is made of.

pub mod codec;
pub mod effect;
pub mod new_value;
