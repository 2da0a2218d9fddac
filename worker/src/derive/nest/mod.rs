//! The `nest` verb. The engine sorts each input by the key, spilling as it must, and one pass over
//! them all builds the records. No child meets another, so nothing is multiplied.

mod child;
mod cursor;
mod merge;

use std::sync::{Arc, Mutex};

use arrow_schema::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::streaming::StreamingTable;
use datafusion::error::DataFusionError;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::ExprSchemable;
use datafusion::logical_expr::type_coercion::binary::binary_numeric_coercion;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::prelude::{DataFrame, Expr, cast, ident};
use futures::{StreamExt, TryStreamExt};
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::sql::LEFTOVER;
use lakelift_crds::task::{Nest, Order};

use super::{Derive, engine_memory, usable};
use crate::engine::{Engine, Form, column, failure, ordering};
use crate::ledger::Unit;
use crate::output::{DatasetWriter, Target};
use crate::step::totals;
use crate::storage::folder_name;
use crate::{Result, internal, lock};
use child::{Gatherer, Shape};
use cursor::Cursor;
use merge::Merge;

/// The inputs of a `nest`, each sorted, with its key after its own columns.
pub(super) struct Sorted {
    /// The parent and then the children.
    pub(super) frames: Vec<DataFrame>,
    shapes: Vec<Shape>,
    /// That of the records.
    pub(super) schema: SchemaRef,
}

impl Derive<'_> {
    /// Whether the output asks for another order than that of the key.
    fn needs_sorting(&self, nest: &Nest) -> bool {
        let (output, by_key) =
            (&self.task.output, nest.key.iter().map(|name| Order::ascending(name)));
        !output.partition_by.is_empty() || !by_key.collect::<Vec<_>>().starts_with(&output.sort_by)
    }

    /// Each sort has a share of memory to itself, because they all end up merging at once.
    fn sorter(&self, nest: &Nest, form: Form) -> Result<Engine> {
        let sorts = 1 + nest.children.len() as u64 + u64::from(self.needs_sorting(nest));
        Engine::new(&self.inputs, engine_memory(self.context) / sorts, self.context.cores, form)
    }

    pub(super) async fn sorted_inputs(&self, nest: &Nest, form: Form) -> Result<Sorted> {
        let parent = self.sorter(nest, form)?.dataset(&nest.parent).await?;
        let mut fields = parent.schema().fields().to_vec();
        let mut inputs = vec![(keys(&parent, &nest.key, "nest.key")?, Vec::new(), parent)];
        let mut shapes = Vec::new();
        for (index, child) in nest.children.iter().enumerate() {
            let place = |field: &str| format!("nest.children[{index}].{field}");
            let frame = self.sorter(nest, form)?.dataset(&child.from).await?;
            let (key, order) = (
                keys(&frame, &child.key, &place("key"))?,
                ordering(&frame, &child.order_by, &place("orderBy"))?,
            );
            let shape = Shape::new(child, frame.schema().inner())
                .map_err(|fault| wrong(&place("from"), fault))?;
            if fields.iter().any(|field| *field.name() == child.name) {
                return Err(wrong(
                    &place("as"),
                    &format!(
                        "the parent has a column `{}` already. Choose another name",
                        child.name
                    ),
                ));
            }
            fields.push(Arc::new(Field::new(&child.name, shape.column_type(), true)));
            shapes.push(shape);
            inputs.push((key, order, frame));
        }
        let common = |place: usize| {
            let mut types = inputs.iter().map(|(key, ..)| &key[place].1);
            let first = inputs[0].0[place].1.clone();
            types.try_fold(first, |so_far, next| {
                common_type(&so_far, next).ok_or_else(|| {
                    wrong("nest.key", &format!("`{}` is of type {so_far}, and a child's key of type {next}. Cast one in a sql step", nest.key[place]))
                })
            })
        };
        let types = (0..nest.key.len()).map(common).collect::<Result<Vec<_>>>()?;
        let sort = |(key, order, frame): (Vec<(Expr, DataType)>, Vec<_>, DataFrame)| {
            let names: Vec<_> = (0..key.len()).map(|place| format!("__key_{place}")).collect();
            let key = key
                .into_iter()
                .zip(&types)
                .zip(&names)
                .map(|(((column, _), common), name)| cast(column, common.clone()).alias(name));
            let columns: Vec<_> =
                frame.schema().columns().into_iter().map(Expr::Column).chain(key).collect();
            let order =
                names.iter().map(|name| ident(name).sort(true, false)).chain(order).collect();
            frame.select(columns)?.sort(order)
        };
        let frames = inputs.into_iter().map(sort).collect::<Result<_, _>>().map_err(failure)?;
        Ok(Sorted { frames, shapes, schema: Arc::new(Schema::new(fields)) })
    }

    pub(super) async fn nest(&self, nest: &Nest, target: Target, form: Form) -> Result<Vec<Unit>> {
        let Sorted { frames, shapes, schema } = self.sorted_inputs(nest, form).await?;
        let meter = &self.context.meter;
        let names = nest.children.iter().map(|child| &child.from).chain([&nest.parent]);
        meter.update(|progress| {
            progress.rows_estimated = names.map(|name| self.inputs.rows(name) as i64).sum()
        });
        let mut cursors = Vec::new();
        for frame in frames {
            cursors.push(Cursor::new(
                frame.execute_stream().await.map_err(failure)?,
                &nest.key,
                meter.clone(),
            )?);
        }
        let parent = cursors.remove(0);
        // All the leftovers together get as much memory as the records.
        let share = nest.children.len() as u64;
        let small = Target {
            memory: target.memory / share,
            group_bytes: (target.group_bytes / share).max(1),
            threads: 1,
            ..target.clone()
        };
        let gatherer =
            |((child, shape), cursor): ((&lakelift_crds::task::Child, Shape), Cursor)| {
                let folder =
                    format!("{}{LEFTOVER}/{}", self.task.name, folder_name(&[&child.name]));
                let writer = || {
                    DatasetWriter::new(
                        small.clone(),
                        child.name.clone(),
                        folder,
                        &shape.leftover,
                        &[],
                    )
                };
                Ok(Gatherer::new(
                    child.clone(),
                    cursor,
                    child.keeps_leftovers().then(writer).transpose()?,
                    shape,
                ))
            };
        let children =
            nest.children.iter().zip(shapes).zip(cursors).map(gatherer).collect::<Result<_>>()?;
        let merge = Merge::new(parent, children, schema.clone(), usable(self.context) / 6);

        let (sender, ending) = futures::channel::oneshot::channel();
        let records =
            merge.records(sender).map_err(|failure| DataFusionError::External(failure.into()));
        let mut records: SendableRecordBatchStream =
            Box::pin(RecordBatchStreamAdapter::new(schema.clone(), records));
        if self.needs_sorting(nest) {
            let table = StreamingTable::try_new(
                schema.clone(),
                vec![Arc::new(Once(schema, Mutex::new(Some(records))))],
            );
            let frame = self
                .sorter(nest, form)?
                .context()
                .read_table(Arc::new(table.map_err(failure)?))
                .map_err(failure)?;
            records = self.arranged(frame)?.execute_stream().await.map_err(failure)?;
        }
        let unit = self.write(target, records, drop).await?;
        let mut ending = ending.await.map_err(internal)?;
        ending.leftovers.push(Unit {
            rows_nested: ending.nested,
            rows_dropped: ending.dropped,
            ..unit
        });
        let (read, placed) = (meter.progress().rows_read, totals(&ending.leftovers).rows_read);
        if read != placed {
            return Err(internal(format!("{read} rows were read, but {placed} are accounted for")));
        }
        Ok(ending.leftovers)
    }
}

fn keys(frame: &DataFrame, names: &[String], place: &str) -> Result<Vec<(Expr, DataType)>> {
    let key = |name: &String| {
        let column = column(frame, name, place)?;
        let data_type = column.get_type(frame.schema()).map_err(failure)?;
        Ok((column, data_type))
    };
    names.iter().map(key).collect()
}

/// A type in which two keys compare with nothing lost.
fn common_type(a: &DataType, b: &DataType) -> Option<DataType> {
    let is_exact = |data_type: &DataType| data_type.is_numeric() && !data_type.is_floating();
    if a == b {
        Some(a.clone())
    } else {
        binary_numeric_coercion(a, b).filter(|common| [a, b, common].into_iter().all(is_exact))
    }
}

fn wrong(place: &str, fault: &str) -> Failure {
    Reason::QueryFailed.because(format!("{place}: {fault}"))
}

/// A stream as a table that is read once.
struct Once(SchemaRef, Mutex<Option<SendableRecordBatchStream>>);

impl std::fmt::Debug for Once {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("nest")
    }
}

impl PartitionStream for Once {
    fn schema(&self) -> &SchemaRef {
        &self.0
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        lock(&self.1).take().unwrap_or_else(|| {
            let again = DataFusionError::Internal("the records were asked for twice".into());
            Box::pin(RecordBatchStreamAdapter::new(
                self.0.clone(),
                futures::stream::iter([Err(again)]).boxed(),
            ))
        })
    }
}
