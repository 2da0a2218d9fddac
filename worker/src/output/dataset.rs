//! Writes rows as a dataset: files near the target size, in partition folders.
//!
//! Rows come sorted by their partition, so one file is open however many partitions there are.

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::{DataType, FieldRef, Schema};
use futures::future::try_join_all;
use lakelift_crds::ValueType;
use lakelift_crds::quantity::MIB;
use lakelift_crds::report::Reason;
use lakelift_crds::spec::Compression;
use lakelift_crds::task::Output;

use super::encoding::{Encoding, File};
use super::groups::{Group, Grouper, Layout};
use super::types::lake_field;
use super::{Closing, Encoder, Format, GROUP_ROWS};
use crate::ledger::{Names, PartitionColumn, Unit};
use crate::sequence::{self, Idl};
use crate::storage::{Storage, Uploader};
use crate::table::schema::shown;
use crate::{Result, internal};

/// What all the datasets of a step share.
#[derive(Clone)]
pub(crate) struct Target {
    pub(crate) uploader: Uploader,
    pub(crate) names: Names,
    pub(crate) compression: Compression,
    pub(crate) file_bytes: u64,
    pub(crate) group_bytes: u64,
    /// What an unfinished row group may take.
    pub(crate) memory: u64,
    /// For SequenceFiles: the struct, and the key's column.
    pub(crate) records: Option<(Arc<Idl>, String)>,
}

impl Target {
    /// For a process that also runs the engine, and encodes in so many lanes.
    pub(crate) fn new(
        storage: &Storage,
        names: Names,
        output: &Output,
        usable: u64,
        lanes: usize,
    ) -> Self {
        // Each lane has one row group in hand, and may have two waiting.
        let (memory, file_bytes) =
            ((usable / 8 / lanes as u64).min(64 * MIB), output.target_file_size);
        Self {
            uploader: Uploader::new(storage.clone(), file_bytes, (usable / 24).min(256 * MIB)),
            names,
            compression: output.compression,
            file_bytes,
            group_bytes: (memory / 2).min(file_bytes / 8),
            memory,
            records: None,
        }
    }

    /// Whether a row group should end.
    pub(crate) fn is_filled_by(&self, encoder: &Encoder) -> bool {
        encoder.bytes() >= self.group_bytes
            || encoder.memory() >= self.memory
            || encoder.rows() >= GROUP_ROWS
    }

    /// How many of a batch's rows to encode at a time, so that a file can end near its size.
    pub(crate) fn stride(&self, batch: &RecordBatch) -> usize {
        let size = batch.get_array_memory_size().max(1) as u64;
        (batch.num_rows() as u64 * self.group_bytes / size).max(1) as usize
    }
}

pub(crate) struct DatasetWriter {
    layout: Arc<Layout>,
    unit: Unit,
    /// For the rows that come as batches.
    grouper: Grouper,
    /// The open file, and its folder.
    file: Option<(String, File)>,
    closed: Vec<Closing>,
}

impl DatasetWriter {
    pub(crate) fn new(
        target: Target,
        dataset: String,
        folder: String,
        schema: &Schema,
        partition_by: &[String],
    ) -> Result<Self> {
        let Columns { fields, stored, partitioned, partition_by } =
            check_columns(schema, partition_by)?;
        let unit = Unit {
            id: target.names.unit(),
            dataset,
            folder: folder.clone(),
            partition_by,
            ..Unit::default()
        };
        let encoding = match target.records.clone() {
            Some((idl, key)) => {
                let format =
                    sequence::Format::new(idl, schema, &key, &partitioned, target.compression);
                Encoding::Sequence(format?.into())
            }
            None => {
                Encoding::Parquet(Format::new(Arc::new(Schema::new(stored)), target.compression)?)
            }
        };
        let layout = Arc::new(Layout { folder, fields, partitioned, encoding, target });
        let grouper = Grouper::new(layout.clone(), 1);
        Ok(Self { layout, unit, grouper, file: None, closed: Vec::new() })
    }

    /// Makes row groups for `append`, and may keep `threads` threads busy.
    pub(crate) fn grouper(&self, threads: usize) -> Grouper {
        Grouper::new(self.layout.clone(), threads)
    }

    pub(crate) async fn write(&mut self, batch: RecordBatch) -> Result<()> {
        for group in self.grouper.push(batch).await? {
            self.append(group).await?;
        }
        Ok(())
    }

    pub(crate) async fn append(&mut self, Group { folder, rows }: Group) -> Result<()> {
        if self.file.as_ref().is_some_and(|(open, _)| *open != folder) {
            self.end_file().await?;
        }
        let Layout { encoding, target, .. } = &*self.layout;
        let file = match self.file.take() {
            Some((_, file)) => file,
            None => encoding.file(&folder, target)?,
        };
        if self.file.insert((folder, file)).1.append(rows, target).await? {
            self.end_file().await?;
        }
        Ok(())
    }

    async fn end_file(&mut self) -> Result<()> {
        if let Some((_, file)) = self.file.take() {
            self.closed.push(file.close().await?);
        }
        Ok(())
    }

    /// With no rows, the unit has no file.
    pub(crate) async fn close(mut self) -> Result<Unit> {
        if let Some(group) = self.grouper.end().await? {
            self.append(group).await?;
        }
        self.end_file().await?;
        Ok(Unit { files: try_join_all(self.closed).await?, ..self.unit })
    }

    pub(crate) fn has_file_in(&self, unit: &Unit) -> bool {
        unit.folder == self.layout.folder && !unit.files.is_empty()
    }

    /// Writes one file with every column and no rows.
    pub(crate) async fn close_empty(mut self) -> Result<Unit> {
        let Layout { folder, fields, target, encoding, .. } = &*self.layout;
        let whole = Format::new(Arc::new(Schema::new(fields.clone())), target.compression)?;
        let file = match encoding {
            Encoding::Parquet(_) => {
                self.unit.partition_by.clear();
                Encoding::Parquet(whole).file(folder, target)?
            }
            Encoding::Sequence(_) => encoding.file(folder, target)?,
        };
        self.file = Some((folder.clone(), file));
        self.close().await
    }

    pub(crate) fn set_aside(mut self) -> Self {
        self.unit.set_aside = true;
        self
    }
}

/// A result's columns, as a dataset has them.
pub(crate) struct Columns {
    fields: Vec<FieldRef>,
    /// Those inside the files.
    stored: Vec<FieldRef>,
    /// The places of the others.
    partitioned: Vec<usize>,
    pub(crate) partition_by: Vec<PartitionColumn>,
}

pub(crate) fn check_columns(schema: &Schema, partition_by: &[String]) -> Result<Columns> {
    let fields =
        schema.fields().iter().map(|field| lake_field(field)).collect::<Result<Vec<_>>>()?;
    let wrong = |message: String| Reason::QueryFailed.because(message);
    for (index, field) in fields.iter().enumerate() {
        if fields[..index].iter().any(|earlier| earlier.name() == field.name()) {
            return Err(wrong(format!(
                "two columns are named `{}`. Give one another name",
                field.name()
            )));
        }
    }
    let partitioned: Vec<_> = partition_by
        .iter()
        .map(|name| schema.index_of(name).map_err(internal))
        .collect::<Result<_>>()?;
    let stored = (0..fields.len()).filter(|index| !partitioned.contains(index));
    let stored: Vec<_> = stored.map(|index| fields[index].clone()).collect();
    if fields.is_empty() {
        return Err(wrong("the query has no column. Start it with SELECT".into()));
    }
    if stored.is_empty() {
        return Err(wrong(
            "output.partitionBy takes every column, and a file needs one. Partition by fewer"
                .into(),
        ));
    }
    let partition_by =
        partitioned.iter().map(|&index| partition_column(&fields[index])).collect::<Result<_>>()?;
    Ok(Columns { fields, stored, partitioned, partition_by })
}

fn partition_column(field: &FieldRef) -> Result<PartitionColumn> {
    let value_type = match field.data_type() {
        DataType::Boolean => ValueType::Boolean,
        DataType::Int16 => ValueType::SmallInt,
        DataType::Int32 => ValueType::Int,
        DataType::Int64 => ValueType::BigInt,
        DataType::Utf8 => ValueType::String,
        DataType::Date32 => ValueType::Date,
        other => {
            return Err(Reason::QueryFailed.because(format!(
                "output.partitionBy: column `{}` is of type {}. Cast it to text, an integer or a date",
                field.name(), shown(other)
            )));
        }
    };
    Ok(PartitionColumn { name: field.name().clone(), value_type })
}
