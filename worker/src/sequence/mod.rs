//! Hadoop's SequenceFiles, whose values are Thrift records.
//!
//! `container` and `codec` are the file. `idl` gives the struct, by which `encode` makes records of
//! rows and `decode` makes columns of records.

mod codec;
mod container;
mod decode;
mod encode;
mod idl;
mod read;
#[cfg(test)]
mod tests;
mod write;

pub(crate) use idl::Idl;
pub(crate) use read::Decoder;
pub(crate) use write::{Blocks, Format, SequenceFile};

/// What is wrong inside a file. The caller names the file.
type Fault = String;

/// Ends the names of the files that we write.
pub(crate) const SUFFIX: &str = ".seq";
/// In a header of ours: the name of the column that the keys are.
const KEY_COLUMN: &str = "lakelift.key";
