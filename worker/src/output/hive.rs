//! Hive's `column=value` folders, spelt so that Spark and DuckDB read the value back.

use lakelift_crds::report::Reason;
use percent_encoding::{percent_decode_str, percent_encode_byte};

use crate::Result;

pub(crate) const NULL: &str = "__HIVE_DEFAULT_PARTITION__";
const LONGEST: usize = 255;

pub(crate) fn folder(column: &str, value: Option<&str>) -> Result<String> {
    let refuse = |fault: &str| {
        Reason::Unrepresentable.because(format!("output.partitionBy: column `{column}` {fault}"))
    };
    let value = match value {
        None => NULL.into(),
        Some("") => {
            return Err(refuse(
                "holds empty text, which no folder's name can stand for. Make it NULL with nullif, or another word",
            ));
        }
        Some(text) => escaped(text),
    };
    let folder = format!("{}={value}", escaped(column));
    if folder.len() > LONGEST {
        Err(refuse("holds a value too long for a folder's name. Partition by a shorter one"))
    } else {
        Ok(folder)
    }
}

/// The columns and values of the partition folders that a file is in, outermost first.
pub(crate) fn pairs(path: &str) -> Vec<(String, Option<String>)> {
    let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let folders = path.rsplit_once('/').map_or("", |(folders, _)| folders).split('/');
    let pairs = folders.filter_map(|folder| folder.split_once('='));
    pairs.map(|(name, value)| (decoded(name), (value != NULL).then(|| decoded(value)))).collect()
}

/// Spark takes each escape for one character, so only ASCII is escaped. DuckDB takes the word
/// `null` for NULL.
fn escaped(text: &str) -> String {
    let is_special = text.eq_ignore_ascii_case("null") || text.starts_with(['_', '.']);
    let escape = |(index, c): (usize, char)| match u8::try_from(c) {
        Ok(byte @ ..0x80)
            if index == 0 && is_special || !(c.is_ascii_alphanumeric() || "-_.".contains(c)) =>
        {
            percent_encode_byte(byte).into()
        }
        _ => c.to_string(),
    };
    text.char_indices().map(escape).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_stays_in_one_folder_and_reads_back() {
        assert_eq!(folder("a", Some("../x y")).unwrap(), "a=%2E.%2Fx%20y");
        for value in [Some("../x"), Some(NULL), Some("null"), Some("%41=😀\n"), None] {
            let path = format!(
                "step/{}/{}/file",
                folder("a/b", value).unwrap(),
                folder("c", Some("7")).unwrap()
            );
            assert_eq!(
                pairs(&path),
                [("a/b".into(), value.map(String::from)), ("c".into(), Some("7".into()))]
            );
        }
    }
}
