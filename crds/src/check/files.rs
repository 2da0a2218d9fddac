//! Checks `files`.

use super::connection::{hadoop, secret, thrift};
use super::{NO_HUDI, catalog, positive, step_name, unique};
use crate::location::Store;
use crate::spec::{self, FileFormat};
use crate::task::{Access, Catalog, CatalogTable, Files, Origin, Storage, View};
use crate::{Problems, digest};

const MOST_FILES: usize = 128;
const SAMPLE_ROWS: u64 = 10_000;

pub(super) fn check(
    all: &[spec::Files],
    lake: Option<&Storage>,
    catalog: Option<&Catalog>,
    problems: &mut Problems,
) -> Vec<Files> {
    if all.len() > MOST_FILES {
        problems.add("spec.files", format!("give at most {MOST_FILES} entries"));
    }
    unique("spec.files", all.iter().map(|files| files.name.as_str()), problems);
    let check = |(index, one)| files(one, lake, catalog, &format!("spec.files[{index}]"), problems);
    all.iter().enumerate().filter_map(check).collect()
}

fn files(
    files: &spec::Files,
    lake: Option<&Storage>,
    catalog: Option<&Catalog>,
    path: &str,
    problems: &mut Problems,
) -> Option<Files> {
    let field = |name: &str| format!("{path}.{name}");
    problems.note(&field("name"), step_name(&files.name));
    let format = files.format.unwrap_or_default();
    let (is_csv, is_table) =
        (format == FileFormat::Csv, matches!(format, FileFormat::Delta | FileFormat::Hudi));
    let is_text = is_csv || format == FileFormat::Json;
    for (name, is_given, applies) in [
        ("sampleRows", files.sample_rows.is_some(), is_text),
        ("encoding", files.encoding.is_some(), is_text),
        ("dateFormat", files.date_format.is_some(), is_text),
        ("delimiter", files.delimiter.is_some(), is_csv),
        ("decimalMark", files.decimal_mark.is_some(), is_csv),
        ("skipLines", files.skip_lines.is_some(), is_csv),
        ("columns", !files.columns.is_empty(), is_csv),
    ] {
        if is_given && !applies {
            problems
                .add(field(name), "this format has no such option; did you mean `format: csv`?");
        }
    }
    let is_incremental = files.incremental.unwrap_or(false);
    let [as_of, since] = [("asOf", &files.as_of), ("since", &files.since)].map(|(name, given)| {
        let moment = match given.as_ref()? {
            _ if !is_table => Err("only `format: delta` and `format: hudi` have versions".into()),
            given => given.to_string().parse(),
        };
        problems.note(&field(name), moment)
    });
    if is_table && !files.column_types.is_empty() {
        problems.add(field("columnTypes"), "a table states its own types; cast them in SQL");
    }
    if is_table && files.url.as_ref().is_some_and(|url| url.contains(['*', '?'])) {
        problems.add(field("url"), "give the table's folder, with no wildcard");
    }
    let label = files.encoding.as_deref().unwrap_or("utf-8");
    let encoding = encoding_rs::Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
        format!("there is no encoding `{label}`; write it as `windows-1252`, `euc-kr` or `shift_jis`")
    });
    let encoding = problems.note(&field("encoding"), encoding);
    let delimiter = files.delimiter.as_deref().and_then(|text| {
        let delimiter = match text.as_bytes() {
            b"\\t" => Ok(b'\t'),
            &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
            _ => Err("give one ASCII character, and not a quote or a line end".into()),
        };
        problems.note(&field("delimiter"), delimiter)
    });
    if files.decimal_mark.as_deref().is_some_and(|mark| mark != "." && mark != ",") {
        problems.add(field("decimalMark"), "write `\".\"` or `\",\"`");
    }
    let column_types = files.column_types.iter().filter_map(|(column, name)| {
        Some((
            column.clone(),
            problems.note(&field(&format!("columnTypes.{column}")), name.parse())?,
        ))
    });
    let column_types = column_types.collect();
    let skip_lines = files.skip_lines.filter(|&lines| lines != 0);
    let skip_lines = positive(skip_lines, &field("skipLines"), problems).unwrap_or(0);
    let sample_rows = positive(files.sample_rows, &field("sampleRows"), problems);
    let thrift = thrift(&files.thrift, path, problems);
    let may_be_any = files.table.is_some() && files.format.is_none();
    if thrift.is_some() && format != FileFormat::SequenceFile && !may_be_any {
        problems.add(field("thrift"), "it applies only with `format: sequenceFile`");
    }
    let origin = origin(files, lake, catalog, path, problems)?;
    if matches!(&origin, Origin::Url(Storage { store: Store::Hdfs { .. }, .. }))
        && format == FileFormat::Hudi
    {
        problems.add(field("format"), NO_HUDI);
    }
    let defining =
        spec::Files { secret_ref: None, config_map_ref: None, options: None, ..files.clone() };
    Some(Files {
        name: files.name.clone(),
        definition: digest(&defining),
        origin,
        format,
        thrift,
        is_incremental,
        view: View { as_of, since },
        column_types,
        sample_rows: sample_rows.unwrap_or(SAMPLE_ROWS),
        encoding: encoding?.name(),
        delimiter,
        skip_lines,
        columns: files.columns.clone(),
        date_format: files.date_format.clone(),
        has_decimal_comma: files.decimal_mark.as_deref() == Some(","),
    })
}

fn origin(
    files: &spec::Files,
    lake: Option<&Storage>,
    catalog: Option<&Catalog>,
    path: &str,
    problems: &mut Problems,
) -> Option<Origin> {
    let url = files.url.as_ref();
    let store: Option<Store> =
        url.and_then(|url| problems.note(&format!("{path}.url"), url.parse()));
    let access = Access {
        secret: secret(&files.secret_ref, path, problems),
        config_map: hadoop(&files.config_map_ref, store.as_ref(), path, problems),
        options: files.options.clone(),
        lake: lake.cloned(),
    };
    let table = match (url, &files.table) {
        (Some(_), None) => return Some(Origin::Url(access.to(store?))),
        (None, Some(table)) => table,
        _ => return problems.note(path, Err("give one of `url` and `table`".into())),
    };
    let found = || {
        let catalog = catalog.ok_or("give spec.catalog, in which to look it up")?;
        let own = catalog.database.as_deref().map(|database| (database, table.as_str()));
        let (database, name) = table.split_once('.').or(own).ok_or("write `DATABASE.TABLE`")?;
        Ok(CatalogTable {
            catalog: catalog.clone(),
            database: catalog::name(database)?,
            name: catalog::name(name)?,
            has_format: files.format.is_some(),
            access,
        })
    };
    problems.note(&format!("{path}.table"), found()).map(|table| Origin::Table(table.into()))
}
