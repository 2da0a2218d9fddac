//! The kinds of file that a dataset is written as: Parquet, or SequenceFiles.

use std::sync::Arc;

use arrow_array::ArrayRef;

use super::{Closing, Encoder, Format, ParquetFile, RowGroup, Target};
use crate::sequence::{self, Blocks, SequenceFile};
use crate::{Result, internal};

#[derive(Clone)]
pub(super) enum Encoding {
    Parquet(Format),
    Sequence(Arc<sequence::Format>),
}

/// Rows that are being encoded.
pub(super) enum Open {
    Parquet(Encoder),
    Sequence(Blocks),
}

/// Rows that any file of their encoding can take.
pub(super) enum Encoded {
    Parquet(RowGroup),
    Sequence(Blocks),
}

pub(super) enum File {
    Parquet(Box<ParquetFile>),
    Sequence(Box<SequenceFile>),
}

impl Encoding {
    /// For rows like the `first`.
    pub(super) fn open(&self, first: &[ArrayRef], threads: usize, target: &Target) -> Result<Open> {
        Ok(match self {
            Self::Parquet(format) => Open::Parquet(Encoder::new(format, first, threads)?),
            Self::Sequence(format) => {
                Open::Sequence(Blocks::new(format.clone(), target.group_bytes))
            }
        })
    }

    pub(super) fn file(&self, folder: &str, target: &Target) -> Result<File> {
        let upload = |name: String| target.uploader.start(format!("{folder}/{name}"));
        Ok(match self {
            Self::Parquet(format) => {
                File::Parquet(ParquetFile::new(format, upload(target.names.file()))?.into())
            }
            Self::Sequence(format) => {
                let name = target.names.file().replace(".parquet", sequence::SUFFIX);
                File::Sequence(SequenceFile::new(format, upload(name)).into())
            }
        })
    }
}

impl Open {
    /// Says whether the group should end.
    pub(super) async fn write(
        &mut self,
        rows: usize,
        columns: Vec<ArrayRef>,
        target: &Target,
    ) -> Result<bool> {
        match self {
            Self::Parquet(own) => own.write(rows, columns).await.map(|()| target.is_filled_by(own)),
            Self::Sequence(own) => {
                own.write(rows, &columns).map(|()| own.bytes() >= target.group_bytes / 2)
            }
        }
    }

    pub(super) async fn finish(self) -> Result<Encoded> {
        match self {
            Self::Parquet(own) => own.finish().await.map(Encoded::Parquet),
            Self::Sequence(mut own) => own.end().map(|()| Encoded::Sequence(own)),
        }
    }
}

impl File {
    /// Says whether the file should end.
    pub(super) async fn append(&mut self, rows: Encoded, target: &Target) -> Result<bool> {
        let full = target.file_bytes - target.group_bytes / 2;
        match (self, rows) {
            (Self::Parquet(file), Encoded::Parquet(rows)) => {
                file.append(rows).await.map(|()| file.bytes() >= full || file.footer_is_full())
            }
            (Self::Sequence(file), Encoded::Sequence(rows)) => {
                file.append(rows).await.map(|()| file.bytes() >= full)
            }
            _ => Err(internal("rows were encoded for another kind of file")),
        }
    }

    pub(super) async fn close(self) -> Result<Closing> {
        match self {
            Self::Parquet(file) => file.close().await,
            Self::Sequence(file) => file.close().await,
        }
    }
}
