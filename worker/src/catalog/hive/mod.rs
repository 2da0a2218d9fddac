//! A Hive metastore. The numbers are those of `hive_metastore.thrift`.

mod wire;

use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use lakelift_crds::report::{Failure, Reason};

use super::{Column, Layout, Metastore, Parameters, Partition, Table};
use crate::{Result, internal, lock};
use wire::{Answer, Connection, Value};

const AT_ONCE: usize = 300;

pub(super) struct Hive(Arc<Mutex<Servers>>);

struct Servers {
    /// The first is the one in use.
    addresses: Vec<String>,
    connection: Option<Connection>,
}

impl Servers {
    fn call(&mut self, method: &str, arguments: &Value) -> Result<Answer> {
        let mut connection = self.connection.take().ok_or(String::new());
        for _ in 0..self.addresses.len() {
            if connection.is_err() {
                connection =
                    Connection::open(&self.addresses[0]).map_err(|error| error.to_string());
                self.addresses.rotate_left(connection.is_err().into());
            }
        }
        let mut connection = connection.map_err(|cause| self.unavailable(&cause))?;
        let answer = connection.call(method, arguments).map_err(|error| {
            self.addresses.rotate_left(1);
            let cause = match error {
                thrift::Error::Transport(own) => own.message,
                other => format!("its answer is no Thrift ({other})"),
            };
            self.unavailable(&cause)
        })?;
        self.connection = Some(connection);
        Ok(answer)
    }

    fn unavailable(&self, cause: &str) -> Failure {
        Reason::CatalogUnavailable.because(format!(
            "cannot use the Hive metastore at {}: {cause}. Check catalog.url, and that it asks for \
             neither Kerberos nor TLS",
            self.addresses.join(", ")
        ))
    }
}

impl Hive {
    pub(super) fn new(addresses: &[String]) -> Self {
        Self(Arc::new(Mutex::new(Servers { addresses: addresses.into(), connection: None })))
    }

    async fn answer(&self, method: &'static str, arguments: Vec<Value>) -> Result<Answer> {
        let servers = self.0.clone();
        let call = move || lock(&servers).call(method, &Value::of(arguments));
        tokio::task::spawn_blocking(call).await.map_err(internal)?
    }

    /// The exception with the number `expected` gives None.
    async fn call(
        &self,
        method: &'static str,
        arguments: Vec<Value>,
        expected: Option<i16>,
    ) -> Result<Option<Value>> {
        outcome(method, self.answer(method, arguments).await?, expected)
    }

    async fn get(&self, method: &'static str, arguments: Vec<Value>) -> Result<Value> {
        Ok(self.call(method, arguments, None).await?.unwrap_or_default())
    }
}

fn outcome(method: &str, answer: Answer, expected: Option<i16>) -> Result<Option<Value>> {
    let words = match answer {
        Answer::Returned(value) => return Ok(Some(value)),
        Answer::Thrown(number, _) if Some(number) == expected => return Ok(None),
        Answer::Thrown(_, words) => words,
        Answer::UnknownMethod => "it has no such call".into(),
    };
    // Such words are of its own database, or of the file system.
    let is_passing =
        ["JDO", "datanucleus", "SQL", "ConnectException"].iter().any(|own| words.contains(own));
    let reason = if is_passing { Reason::CatalogUnavailable } else { Reason::CatalogRefused };
    let words = words.lines().next().unwrap_or_default().trim_end_matches('.');
    Err(reason
        .because(format!("the Hive metastore failed {method}: {words}. Its log has the cause")))
}

fn named(table: &Table, more: impl IntoIterator<Item = Value>) -> Vec<Value> {
    [&table.database, &table.name].map(Value::text).into_iter().chain(more).collect()
}

fn columns(all: &[Column]) -> Value {
    let column = |Column { name, kind, comment }: &Column| {
        Value::of([
            Value::text(name),
            Value::text(kind),
            comment.as_ref().map(Value::text).unwrap_or_default(),
        ])
    };
    Value::structs(all.iter().map(column))
}

fn read_columns(all: Value) -> Vec<Column> {
    let column = |mut own: Value| Column {
        name: own.take(1).into_text(),
        kind: own.take(2).into_text(),
        comment: Some(own.take(3).into_text()).filter(|text| !text.is_empty()),
    };
    all.into_items().map(column).collect()
}

fn descriptor(layout: &Layout, location: &str) -> Value {
    Value::of([
        columns(&layout.columns),
        Value::text(location),
        Value::text(&layout.input_format),
        Value::text(&layout.output_format),
        Value::Bool(false),
        Value::Int(-1),
        Value::of([
            Value::None,
            Value::text(&layout.serde),
            Value::Parameters(layout.serde_parameters_at(location)),
        ]),
        Value::texts(&[]),
        Value::structs([]),
        Value::Parameters(Parameters::new()),
    ])
}

fn definition(table: &Table) -> Value {
    let now = jiff::Timestamp::now().as_second() as i32;
    let names = [&table.name, &table.database, &table.owner].map(Value::text);
    Value::of(names.into_iter().chain([now, 0, 0].map(Value::Int)).chain([
        descriptor(&table.layout, &table.layout.location),
        columns(&table.partition_by),
        Value::Parameters(table.parameters.clone()),
        Value::None,
        Value::None,
        Value::text(&table.kind),
    ]))
}

fn read_table(mut table: Value) -> Table {
    let mut layout = table.take(7);
    let mut serde = layout.take(7);
    Table {
        name: table.take(1).into_text(),
        database: table.take(2).into_text(),
        owner: table.take(3).into_text(),
        partition_by: read_columns(table.take(8)),
        parameters: table.take(9).into_parameters(),
        kind: table.take(12).into_text(),
        description: String::new(),
        layout: Layout {
            columns: read_columns(layout.take(1)),
            location: layout.take(2).into_text(),
            input_format: layout.take(3).into_text(),
            output_format: layout.take(4).into_text(),
            serde: serde.take(2).into_text(),
            serde_parameters: serde.take(3).into_parameters(),
        },
    }
}

#[async_trait]
impl Metastore for Hive {
    /// Hive 4 has only the first of these calls, and Hive before 2.3 only the second.
    async fn table(&self, database: &str, name: &str) -> Result<Option<Table>> {
        let names = vec![Value::text(database), Value::text(name)];
        let table = match self.answer("get_table_req", vec![Value::of(names.clone())]).await? {
            Answer::UnknownMethod => self.call("get_table", names, Some(2)).await?,
            answer => outcome("get_table_req", answer, Some(2))?.map(|mut result| result.take(1)),
        };
        Ok(table.map(read_table))
    }

    async fn names(&self, database: &str, start: &str) -> Result<Vec<String>> {
        let names = self
            .get("get_tables", vec![Value::text(database), Value::text(format!("{start}*"))])
            .await?;
        Ok(names.into_items().map(Value::into_text).collect())
    }

    async fn create_database(&self, name: &str) -> Result<()> {
        if self.call("get_database", vec![Value::text(name)], Some(1)).await?.is_none() {
            self.call("create_database", vec![Value::of([Value::text(name)])], Some(1)).await?;
        }
        Ok(())
    }

    async fn create(&self, table: &Table) -> Result<()> {
        self.get("create_table", vec![definition(table)]).await.map(drop)
    }

    async fn alter(&self, table: &Table) -> Result<bool> {
        let arguments = named(table, [definition(table), Value::Bool(true)]);
        match self.answer("alter_table_with_cascade", arguments).await? {
            Answer::Thrown(1, words) if words.contains("incompatible") => Ok(false),
            answer => outcome("alter_table_with_cascade", answer, None).map(|_| true),
        }
    }

    async fn remove(&self, table: &Table) -> Result<()> {
        self.call("drop_table", named(table, [Value::Bool(false)]), Some(1)).await.map(drop)
    }

    async fn partitions(&self, table: &Table) -> Result<Vec<Partition>> {
        let names = self.get("get_partition_names", named(table, [Value::Short(-1)])).await?;
        let (names, mut all) =
            (names.into_items().map(Value::into_text).collect::<Vec<_>>(), Vec::new());
        for names in names.chunks(AT_ONCE) {
            let found =
                self.get("get_partitions_by_names", named(table, [Value::texts(names)])).await?;
            all.extend(found.into_items().map(|mut own| Partition {
                values: own.take(1).into_items().map(Value::into_text).collect(),
                location: own.take(6).take(2).into_text(),
            }));
        }
        Ok(all)
    }

    async fn add_partitions(&self, table: &Table, partitions: &[Partition]) -> Result<()> {
        let partition = |Partition { values, location }: &Partition| {
            let rest = [
                Value::Int(0),
                Value::Int(0),
                descriptor(&table.layout, location),
                Value::Parameters(Parameters::new()),
            ];
            Value::of([Value::texts(values)].into_iter().chain(named(table, rest)))
        };
        for partitions in partitions.chunks(AT_ONCE) {
            // If they do not exist, and with no result.
            let rest = [
                Value::structs(partitions.iter().map(partition)),
                Value::Bool(true),
                Value::Bool(false),
            ];
            self.get("add_partitions_req", vec![Value::of(named(table, rest))]).await?;
        }
        Ok(())
    }

    async fn remove_partitions(&self, table: &Table, partitions: &[Partition]) -> Result<()> {
        for Partition { values, .. } in partitions {
            self.call(
                "drop_partition",
                named(table, [Value::texts(values), Value::Bool(false)]),
                Some(1),
            )
            .await?;
        }
        Ok(())
    }
}
