//! A published dataset as a table that Hive, Spark, Trino and Athena all understand.

use std::sync::Arc;

use arrow_schema::{DataType, Field, FieldRef, Fields};
use lakelift_crds::spec::{Format, Protocol, TableType};
use lakelift_crds::sql::DatasetName;

use super::{Column, Layout, Parameters, Table};
use crate::Result;
use crate::sequence::Idl;
use crate::table::schema::{self, pair};

/// The length of a parameter in older metastores.
const LONGEST_VALUE: usize = 4000;
const LONGEST_NAME: usize = 128;
const PARQUET: [&str; 3] = [
    "org.apache.hadoop.hive.ql.io.parquet.MapredParquetInputFormat",
    "org.apache.hadoop.hive.ql.io.parquet.MapredParquetOutputFormat",
    "org.apache.hadoop.hive.ql.io.parquet.serde.ParquetHiveSerDe",
];
const SEQUENCE: [&str; 3] = [
    "org.apache.hadoop.mapred.SequenceFileInputFormat",
    "org.apache.hadoop.hive.ql.io.HiveSequenceFileOutputFormat",
    "org.apache.hadoop.hive.serde2.thrift.ThriftDeserializer",
];
const HUDI_COLUMNS: [&str; 5] =
    ["commit_time", "commit_seqno", "record_key", "partition_path", "file_name"];

/// What a dataset is.
pub(super) struct Description {
    pub(super) format: Format,
    pub(super) table_type: TableType,
    /// Of SequenceFiles.
    pub(super) idl: Option<Arc<Idl>>,
    pub(super) fields: Fields,
    pub(super) partition_by: Vec<String>,
}

/// `raw.orders` is `raw_orders`. A name that loses more than its case and signs ends in a hash.
pub(super) fn table_name(dataset: &DatasetName) -> String {
    let whole = dataset.to_string();
    let name = whole.to_ascii_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    match whole.is_ascii() && name.len() <= LONGEST_NAME {
        true => name,
        false => format!(
            "{}_{}",
            &name[..name.len().min(LONGEST_NAME - 9)],
            &lakelift_crds::digest(&whole)[..8]
        ),
    }
}

impl Description {
    /// Without its names.
    pub(super) fn table(&self, location: String) -> Result<Table> {
        // Delta's log has its partitions.
        let partition_by = if self.format == Format::Delta { &[][..] } else { &self.partition_by };
        let leading = HUDI_COLUMNS.iter().filter(|_| self.format == Format::Hudi);
        let leading = leading
            .map(|name| Arc::new(Field::new(format!("_hoodie_{name}"), DataType::Utf8, true)));
        let inside =
            self.fields.iter().filter(|field| !partition_by.contains(field.name())).cloned();
        let inside: Vec<_> = leading.chain(inside).collect();
        let folded: Vec<_> = partition_by
            .iter()
            .filter_map(|name| Some(self.fields.find(name)?.1.clone()))
            .collect();
        let mut parameters = pairs([("EXTERNAL", "TRUE"), ("DO_NOT_UPDATE_STATS", "true")]);
        let mut serde_parameters = pairs([("serialization.format", "1"), ("path", &location)]);
        let mut classes = PARQUET;
        match (self.format, &self.idl) {
            (_, Some(idl)) => {
                let protocol = if idl.protocol == Protocol::Compact { "Compact" } else { "Binary" };
                let protocol = format!("org.apache.thrift.protocol.T{protocol}Protocol");
                classes = SEQUENCE;
                serde_parameters = pairs([
                    ("serialization.class", &idl.java_class),
                    ("serialization.format", &protocol),
                ]);
            }
            (Format::Delta, _) => {
                // As Spark registers one, so that no engine takes its folder for plain Parquet.
                classes = [
                    SEQUENCE[0],
                    SEQUENCE[1],
                    "org.apache.hadoop.hive.serde2.lazy.LazySimpleSerDe",
                ];
                parameters.extend(pairs([("table_type", "DELTA")]));
                parameters.extend(for_spark(self.format, &Fields::empty(), &[])?);
            }
            (format, _) => {
                match (format, self.table_type) {
                    (Format::Hudi, TableType::CopyOnWrite) => {
                        classes[0] = "org.apache.hudi.hadoop.HoodieParquetInputFormat"
                    }
                    (Format::Hudi, TableType::MergeOnRead) => {
                        classes[0] =
                            "org.apache.hudi.hadoop.realtime.HoodieParquetRealtimeInputFormat";
                    }
                    _ => parameters.extend(pairs([
                        ("classification", "parquet"),
                        ("spark.sql.partitionProvider", "catalog"),
                    ])),
                }
                parameters.extend(for_spark(
                    format,
                    &[&inside[..], &folded].concat().into(),
                    partition_by,
                )?);
            }
        }
        let [input_format, output_format, serde] = classes.map(String::from);
        let columns = columns(&inside)?;
        Ok(Table {
            kind: "EXTERNAL_TABLE".into(),
            owner: "lakelift".into(),
            layout: Layout {
                location,
                columns,
                input_format,
                output_format,
                serde,
                serde_parameters,
            },
            partition_by: self::columns(&folded)?,
            parameters,
            ..Table::default()
        })
    }
}

fn pairs<const N: usize>(all: [(&str, &str); N]) -> Parameters {
    all.map(|(name, value)| (name.into(), value.into())).into()
}

/// By these Spark has the case of names, and timestamps with no zone.
fn for_spark(format: Format, fields: &Fields, partition_by: &[String]) -> Result<Parameters> {
    let text = schema::to_text(fields)?;
    let (mut rest, mut parts) = (text.as_str(), Vec::new());
    while !rest.is_empty() {
        let (part, after) = rest.split_at(rest.floor_char_boundary(LONGEST_VALUE));
        parts.push(part.to_owned());
        rest = after;
    }
    let mut all = vec![("provider".into(), format.to_string())];
    for (count, each, values) in
        [("numParts", "part", &parts[..]), ("numPartCols", "partCol", partition_by)]
    {
        all.extend(
            (!values.is_empty()).then(|| (format!("schema.{count}"), values.len().to_string())),
        );
        all.extend(
            values
                .iter()
                .enumerate()
                .map(|(place, own)| (format!("schema.{each}.{place}"), own.clone())),
        );
    }
    Ok(all
        .into_iter()
        .map(|(name, value): (String, _)| (format!("spark.sql.sources.{name}"), value))
        .collect())
}

fn columns(fields: &[FieldRef]) -> Result<Vec<Column>> {
    let column = |field: &FieldRef| {
        Ok(Column {
            name: field.name().to_lowercase(),
            kind: spelt(field.data_type())?,
            comment: None,
        })
    };
    fields.iter().map(column).collect()
}

fn spelt(data_type: &DataType) -> Result<String> {
    Ok(match data_type {
        DataType::List(item) => format!("array<{}>", spelt(item.data_type())?),
        DataType::Map(entries, _) => {
            let [key, value] = pair(entries)?;
            format!("map<{},{}>", spelt(key.data_type())?, spelt(value.data_type())?)
        }
        DataType::Struct(fields) => {
            let member = |Column { name, kind, .. }| match name
                .chars()
                .all(|c: char| c.is_ascii_alphanumeric() || c == '_')
            {
                true => format!("{name}:{kind}"),
                false => format!("`{}`:{kind}", name.replace('`', "``")),
            };
            format!(
                "struct<{}>",
                columns(fields)?.into_iter().map(member).collect::<Vec<_>>().join(",")
            )
        }
        DataType::Timestamp(..) => "timestamp".into(),
        other => schema::shown(other),
    })
}

#[cfg(test)]
mod tests {
    use super::table_name;

    #[test]
    fn names_that_a_catalog_cannot_hold_stay_apart() {
        let name = |text: &str| table_name(&text.into());
        assert_eq!(name("my-raw.Sales.Orders"), "my_raw_sales_orders");
        assert!(name("raw.주문").starts_with("raw____") && name("raw.주문") != name("raw.고객"));
        assert_eq!(name(&"x".repeat(300)).len(), 128);
    }
}
