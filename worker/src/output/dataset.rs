//! Writes one stream of batches as a dataset: files near the target size, in partition folders.
//!
//! Rows come sorted by their partition, so one file is open however many partitions there are.

use std::sync::Arc;

use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_cast::display::array_value_to_string;
use arrow_schema::{DataType, FieldRef, Schema};
use futures::future::try_join_all;
use lakelift_crds::ValueType;
use lakelift_crds::report::Reason;
use lakelift_crds::spec::Compression;

use super::types::{exactly, lake_field};
use super::{Closing, Encoder, Format, GROUP_ROWS, ParquetFile, hive};
use crate::ledger::{Names, PartitionColumn, Unit};
use crate::storage::Uploader;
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
    pub(crate) threads: usize,
}

pub(crate) struct DatasetWriter {
    target: Target,
    unit: Unit,
    fields: Vec<FieldRef>,
    /// The places of the partition columns, which are left out of the files.
    partitioned: Vec<usize>,
    format: Format,
    /// The folder of the open file and row group.
    folder: String,
    encoder: Option<Encoder>,
    file: Option<ParquetFile>,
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
        if stored.is_empty() {
            return Err(wrong(
                "output.partitionBy takes every column, and a file needs one. Partition by fewer"
                    .into(),
            ));
        }
        let partition_by = partitioned
            .iter()
            .map(|&index| partition_column(&fields[index]))
            .collect::<Result<_>>()?;
        let unit = Unit {
            id: target.names.unit(),
            dataset,
            folder: folder.clone(),
            partition_by,
            ..Unit::default()
        };
        let format = Format::new(Arc::new(Schema::new(stored)), target.compression)?;
        Ok(Self {
            target,
            unit,
            fields,
            partitioned,
            format,
            folder,
            encoder: None,
            file: None,
            closed: Vec::new(),
        })
    }

    pub(crate) async fn write(&mut self, batch: RecordBatch) -> Result<()> {
        let columns =
            batch.columns().iter().zip(&self.fields).map(|(column, field)| exactly(column, field));
        let columns = columns.collect::<Result<Vec<_>>>()?;
        let (rows, size) = (batch.num_rows(), batch.get_array_memory_size() as u64);
        drop(batch);
        let keys: Vec<_> = self.partitioned.iter().map(|&index| columns[index].clone()).collect();
        let runs = match keys.is_empty() {
            true => std::iter::once(0..rows).collect(),
            false => arrow_ord::partition::partition(&keys).map_err(internal)?.ranges(),
        };
        // No more at a time than a row group holds, so that a file can end near its target.
        let step = (rows as u64 * self.target.group_bytes / size.max(1)).max(1) as usize;
        for run in runs.into_iter().filter(|run| !run.is_empty()) {
            let folder = self.folder_of(&keys, run.start)?;
            if folder != self.folder {
                self.end_file().await?;
                self.folder = folder;
            }
            for start in run.clone().step_by(step) {
                let length = step.min(run.end - start);
                let stored = columns
                    .iter()
                    .enumerate()
                    .filter(|(index, _)| !self.partitioned.contains(index));
                let slices = stored.map(|(_, column)| column.slice(start, length)).collect();
                self.encode(length, slices).await?;
            }
        }
        Ok(())
    }

    fn folder_of(&mut self, keys: &[ArrayRef], row: usize) -> Result<String> {
        let mut folder = self.unit.folder.clone();
        for (key, column) in keys.iter().zip(&self.unit.partition_by) {
            let value = key
                .is_valid(row)
                .then(|| array_value_to_string(key, row))
                .transpose()
                .map_err(internal)?;
            folder = format!("{folder}/{}", hive::folder(&column.name, value.as_deref())?);
        }
        Ok(folder)
    }

    async fn encode(&mut self, rows: usize, columns: Vec<ArrayRef>) -> Result<()> {
        let encoder = match self.encoder.take() {
            Some(encoder) => encoder,
            None => Encoder::new(&self.format, &columns, self.target.threads)?,
        };
        let (encoder, target) = (self.encoder.insert(encoder), &self.target);
        encoder.write(rows, columns).await?;
        if encoder.bytes() >= target.group_bytes
            || encoder.memory() >= target.memory
            || encoder.rows() >= GROUP_ROWS
        {
            let full_at = target.file_bytes - target.group_bytes / 2;
            self.end_group().await?;
            if self
                .file
                .as_ref()
                .is_some_and(|file| file.bytes() >= full_at || file.footer_is_full())
            {
                self.end_file().await?;
            }
        }
        Ok(())
    }

    async fn end_group(&mut self) -> Result<()> {
        let Some(encoder) = self.encoder.take() else { return Ok(()) };
        let group = encoder.finish().await?;
        self.open_file()?.append(group).await
    }

    fn open_file(&mut self) -> Result<&mut ParquetFile> {
        let file = match self.file.take() {
            Some(file) => file,
            None => ParquetFile::new(
                &self.format,
                self.target.uploader.start(format!("{}/{}", self.folder, self.target.names.file())),
            )?,
        };
        Ok(self.file.insert(file))
    }

    async fn end_file(&mut self) -> Result<()> {
        self.end_group().await?;
        if let Some(file) = self.file.take() {
            self.closed.push(file.close().await?);
        }
        Ok(())
    }

    /// A result with no rows is one file with every column, in no partition.
    pub(crate) async fn close(mut self) -> Result<Unit> {
        self.end_file().await?;
        if self.closed.is_empty() {
            self.format =
                Format::new(Arc::new(Schema::new(self.fields.clone())), self.target.compression)?;
            self.unit.partition_by.clear();
            self.open_file()?;
            self.end_file().await?;
        }
        Ok(Unit { files: try_join_all(self.closed).await?, ..self.unit })
    }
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
                "output.partitionBy: column `{}` is of type {other}. Cast it to text, an integer or a date",
                field.name()
            )));
        }
    };
    Ok(PartitionColumn { name: field.name().clone(), value_type })
}
