//! Deals rows into buckets on the scratch disk, so that each bucket can be worked on in memory.
//!
//! Each input stream writes one file. A chunk in it holds rows of one bucket and points back to
//! that bucket's chunk before, so the index in memory does not grow with the data.

mod stored;
mod table;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, RecordBatch, RecordBatchOptions};
use arrow_buffer::Buffer;
use arrow_schema::{DataType, SchemaRef};
use arrow_select::concat::concat_batches;
use arrow_select::interleave::interleave;
use datafusion::arrow::ipc::reader::StreamDecoder;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::common::runtime::JoinSet;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::TryStreamExt;
use tokio::task::coop::consume_budget;

use super::Budget;
pub(crate) use stored::StoredBuckets;

/// Smaller chunks cost more in calls than in bytes.
pub(super) const LEAST_CHUNK: usize = 32 << 10;
/// Larger ones gain nothing, and the rows that wait for them no longer fit in the cache.
const GOOD_CHUNK: usize = 128 << 10;
const MOST_CHUNK: usize = 1 << 20;
/// A chunk starts with how far back the one before it is, and how long, padded to keep Arrow's alignment.
const HEADER: usize = 64;

/// Gives the bucket of each row.
pub(crate) type Route = Arc<dyn Fn(&RecordBatch) -> Result<Vec<usize>> + Send + Sync>;

/// Rows on the scratch disk, in no order. A file goes when the last bucket in it is dropped.
#[derive(Clone)]
pub(crate) struct Bucket {
    pub(crate) schema: SchemaRef,
    chains: Vec<(Arc<File>, Place)>,
    pub(crate) rows: usize,
    pub(crate) bytes: usize,
}

/// Where a chunk is. With no length, there is none.
#[derive(Clone, Copy, Default)]
struct Place {
    offset: u64,
    length: u64,
}

/// Reads the streams side by side, to their ends.
pub(crate) async fn scatter(
    streams: Vec<SendableRecordBatchStream>,
    count: usize,
    route: Route,
    budget: Budget,
    context: &TaskContext,
) -> Result<Vec<Bucket>> {
    let room = (count * GOOD_CHUNK).max(MOST_CHUNK).min(budget.scatter_bytes());
    let mut tasks = JoinSet::new();
    for mut stream in streams {
        let mut writer = Writer::new(stream.schema(), count, room)?;
        let (route, held) =
            (route.clone(), MemoryConsumer::new("Shuffle").register(context.memory_pool()));
        tasks.spawn(async move {
            while let Some(batch) = stream.try_next().await? {
                writer.push(route(&batch)?, batch)?;
                held.resize(writer.held);
                consume_budget().await;
            }
            writer.finish()
        });
    }
    let mut buckets: Vec<Bucket> = Vec::new();
    while let Some(joined) = tasks.join_next().await {
        let more = joined.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))??;
        if buckets.is_empty() {
            buckets = more;
            continue;
        }
        for (bucket, more) in buckets.iter_mut().zip(more) {
            bucket.chains.extend(more.chains);
            (bucket.rows, bucket.bytes) = (bucket.rows + more.rows, bucket.bytes + more.bytes);
        }
    }
    Ok(buckets)
}

struct Writer {
    schema: SchemaRef,
    file: Arc<File>,
    end: u64,
    /// Each has one chain.
    buckets: Vec<Bucket>,
    waiting: Vec<RecordBatch>,
    /// For each bucket, the batch and the row of all that waits for it.
    places: Vec<Vec<(usize, usize)>>,
    held: usize,
    room: usize,
    encoded: Vec<u8>,
}

impl Writer {
    fn new(schema: SchemaRef, count: usize, room: usize) -> Result<Self> {
        let file = Arc::new(tempfile::tempfile().map_err(super::error::of_scratch)?);
        let chains = vec![(file.clone(), Place::default())];
        let buckets = vec![Bucket { schema: schema.clone(), chains, rows: 0, bytes: 0 }; count];
        let (waiting, encoded, places) = (Vec::new(), Vec::new(), vec![Vec::new(); count]);
        Ok(Self { schema, file, end: 0, buckets, waiting, places, held: 0, room, encoded })
    }

    fn push(&mut self, buckets: Vec<usize>, batch: RecordBatch) -> Result<()> {
        for (row, bucket) in buckets.into_iter().enumerate() {
            self.places[bucket].push((self.waiting.len(), row));
        }
        self.held += bytes_of(&batch) + batch.num_rows() * size_of::<(usize, usize)>();
        self.waiting.push(batch);
        if self.held >= self.room { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        let waiting = std::mem::take(&mut self.waiting);
        let rows: usize = waiting.iter().map(RecordBatch::num_rows).sum();
        let chunk_rows = (rows * MOST_CHUNK / std::mem::take(&mut self.held).max(1)).max(1);
        let columns = columns_of(&waiting);
        for bucket in 0..self.buckets.len() {
            let places = std::mem::take(&mut self.places[bucket]);
            for places in places.chunks(chunk_rows) {
                self.write(bucket, &picked(&self.schema, &columns, places)?)?;
            }
            self.places[bucket].reserve(places.len().min(2 * rows / self.buckets.len()));
        }
        Ok(())
    }

    fn write(&mut self, bucket: usize, chunk: &RecordBatch) -> Result<()> {
        let bucket = &mut self.buckets[bucket];
        let last = &mut bucket.chains[0].1;
        self.encoded.clear();
        self.encoded.extend(header(self.end - last.offset, last.length));
        self.encoded.resize(HEADER, 0);
        StreamWriter::try_new(&mut self.encoded, &self.schema)?.write(chunk)?;
        self.file.write_all_at(&self.encoded, self.end).map_err(super::error::of_scratch)?;
        *last = Place { offset: self.end, length: self.encoded.len() as u64 };
        self.end += last.length;
        bucket.rows += chunk.num_rows();
        bucket.bytes += self.encoded.len();
        Ok(())
    }

    fn finish(mut self) -> Result<Vec<Bucket>> {
        self.flush().map(|()| self.buckets)
    }
}

impl Bucket {
    /// The rows as they were stored. A chunk's columns share one allocation.
    pub(crate) fn chunks(mut self) -> impl Iterator<Item = Result<RecordBatch>> + Send {
        std::iter::from_fn(move || {
            let (file, place) = self.chains.iter_mut().find(|(_, place)| place.length > 0)?;
            Some(read(file, place, &self.schema))
        })
    }

    /// The rows in batches that are worth an operator's while.
    pub(crate) fn stream(self, batch_rows: usize) -> SendableRecordBatchStream {
        let schema = self.schema.clone();
        let batches = async_stream::try_stream! {
            let (schema, mut chunks) = (self.schema.clone(), self.chunks().peekable());
            while chunks.peek().is_some() {
                let (mut joined, mut rows, mut bytes) = (Vec::new(), 0, 0);
                while rows < batch_rows / 2 + 1 && bytes < MOST_CHUNK {
                    let Some(chunk) = chunks.next().transpose()? else { break };
                    (rows, bytes) = (rows + chunk.num_rows(), bytes + bytes_of(&chunk));
                    joined.push(chunk);
                }
                yield concat_batches(&schema, &joined)?;
                consume_budget().await;
            }
        };
        Box::pin(RecordBatchStreamAdapter::new(schema, batches))
    }
}

fn header(distance: u64, length: u64) -> [u8; 16] {
    (u128::from(length) << 64 | u128::from(distance)).to_le_bytes()
}

/// Reads the chunk at a place, and moves the place to the chunk before.
fn read_raw(file: &File, place: &mut Place) -> Result<Vec<u8>> {
    let Place { offset, length } = std::mem::take(place);
    let mut bytes = vec![0; length as usize];
    file.read_exact_at(&mut bytes, offset).map_err(super::error::of_scratch)?;
    let words = bytes.as_chunks().0;
    let (distance, length) = (u64::from_le_bytes(words[0]), u64::from_le_bytes(words[1]));
    *place = Place { offset: offset.wrapping_sub(distance), length };
    Ok(bytes)
}

fn read(file: &File, place: &mut Place, schema: &SchemaRef) -> Result<RecordBatch> {
    let bytes = read_raw(file, place)?;
    let chunk = StreamDecoder::new().decode(&mut Buffer::from_vec(bytes).slice(HEADER))?;
    let chunk = chunk.ok_or_else(|| DataFusionError::Internal("a chunk is cut short".into()))?;
    batch_of(schema, chunk.columns().to_vec(), chunk.num_rows())
}

/// The size of a batch's own rows, whatever larger buffers they lie in.
pub(crate) fn bytes_of(batch: &RecordBatch) -> usize {
    let of_column = |column: &ArrayRef| match column.data_type() {
        DataType::Utf8View | DataType::BinaryView => column.get_buffer_memory_size(),
        _ => column.to_data().get_slice_memory_size().unwrap_or_default(),
    };
    batch.columns().iter().map(of_column).sum()
}

/// For each column, its array in each batch.
pub(crate) fn columns_of(batches: &[RecordBatch]) -> Vec<Vec<&dyn Array>> {
    let width = batches.first().map_or(0, RecordBatch::num_columns);
    (0..width).map(|column| batches.iter().map(|own| &**own.column(column)).collect()).collect()
}

/// A batch of the rows at these places, each a batch and a row in it.
pub(crate) fn picked(
    schema: &SchemaRef,
    columns: &[Vec<&dyn Array>],
    places: &[(usize, usize)],
) -> Result<RecordBatch> {
    let column = |arrays: &Vec<&dyn Array>| -> Result<ArrayRef> {
        let picked = interleave(arrays, places)?;
        // A view would bring along every buffer that it points into.
        Ok(match picked.data_type() {
            DataType::Utf8View => Arc::new(picked.as_string_view().gc()),
            DataType::BinaryView => Arc::new(picked.as_binary_view().gc()),
            _ => picked,
        })
    };
    batch_of(schema, columns.iter().map(column).collect::<Result<_>>()?, places.len())
}

fn batch_of(schema: &SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(schema.clone(), columns, &options)?)
}
