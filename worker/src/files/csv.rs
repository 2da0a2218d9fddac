//! CSV as people save it.

use std::io::{BufRead, Chain, Cursor, Read};

use arrow_schema::Fields;
use csv::{ReaderBuilder, StringRecord};
use lakelift_crds::task;

use super::quotes::Quotes;
use super::spelling::{Spelling, Unsettled};
use super::text::{Seen, Text, fault};
use super::types::{Guess, engine_type, parse};
use super::{BATCH_BYTES, Fault, Sink, field, may_lack};

const DELIMITERS: [u8; 4] = *b"|\t;,";
/// How many lines can show the delimiter.
const FIRST_LINES: usize = 5;

/// The first lines, the rest of the file, and a line end in case it has none.
type Input<'a> = Quotes<Chain<Chain<Cursor<String>, Text<'a>>, &'static [u8]>>;

struct Rows<'a> {
    reader: csv::Reader<Input<'a>>,
    /// The lines that the reader has not seen.
    skipped: u64,
    is_crlf: bool,
    /// Whether the header, and so each row, ends in a delimiter.
    has_spare_field: bool,
    /// Where the last row starts.
    line: u64,
    /// Empty for an empty file.
    names: Vec<String>,
}

impl<'a> Rows<'a> {
    fn new(file: &'a mut dyn Read, spec: &task::Files) -> Result<Self, Fault> {
        let mut text = Text::new(file, spec)?;
        let (mut skipped, mut first, mut delimiter) = (0, String::new(), spec.delimiter);
        while skipped < spec.skip_lines && skip_line(&mut text).map_err(fault)? {
            skipped += 1;
        }
        for _ in 0..FIRST_LINES {
            text.read_line(&mut first).map_err(fault)?;
            // Excel's own way to name the delimiter.
            if let &[b's', b'e', b'p', b'=', named] =
                first.trim_end_matches(['\r', '\n']).as_bytes()
            {
                (skipped, first, delimiter) =
                    (skipped + 1, String::new(), delimiter.or(Some(named)));
            }
        }
        let is_crlf = first.split('\n').next().is_some_and(|line| line.ends_with('\r'));
        let end: &[u8] = if is_crlf { b"\r\n" } else { b"\n" };
        let delimiter = delimiter.unwrap_or_else(|| likely_delimiter(&first));
        let reader = ReaderBuilder::new()
            .delimiter(delimiter)
            .has_headers(false)
            .flexible(true)
            .from_reader(Quotes::new(
                Cursor::new(first).chain(text).chain(end),
                delimiter,
                skipped + 1,
            ));
        let mut rows = Self {
            reader,
            skipped,
            is_crlf,
            has_spare_field: false,
            line: 0,
            names: spec.columns.clone(),
        };
        let mut header = StringRecord::new();
        if rows.names.is_empty() && rows.next_of_any_length(&mut header)? {
            rows.names = header.iter().map(|name| name.trim().into()).collect();
            rows.has_spare_field = rows.names.pop_if(|last| last.is_empty()).is_some();
        }
        for (place, name) in rows.names.iter().enumerate() {
            if name.is_empty() || rows.names[..place].contains(name) {
                return Err(format!(
                    "column {} of the header has no name of its own. Set `skipLines` if a title stands above it, or `columns` if there is no header",
                    place + 1
                ));
            }
        }
        Ok(rows)
    }

    /// Passes over rows with no value at all.
    fn next_of_any_length(&mut self, row: &mut StringRecord) -> Result<bool, Fault> {
        while self.reader.read_record(row).map_err(fault)? {
            self.reader.get_mut().text.get_mut().0.get_mut().1.end_row();
            // The reader stops after a row's line feed, but before that of a CRLF.
            let inside = row.as_slice().bytes().filter(|&byte| byte == b'\n').count() as u64;
            let passed = inside + u64::from(!self.is_crlf);
            self.line = (self.reader.position().line() + self.skipped).saturating_sub(passed);
            if !row.as_slice().trim().is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn next(&mut self, row: &mut StringRecord) -> Result<bool, Fault> {
        let found = self.next_of_any_length(row)?;
        if self.has_spare_field
            && row.get(self.names.len()) == Some("")
            && row.len() == self.names.len() + 1
        {
            row.truncate(self.names.len());
        }
        if found && row.len() != self.names.len() {
            return Err(format!(
                "line {} has {} fields, and the header {}. Mend it, or set `skipLines` or `delimiter`",
                self.line,
                row.len(),
                self.names.len()
            ));
        }
        Ok(found)
    }

    /// The place in this file of each of the dataset's columns. An incremental entry's older files
    /// may lack some.
    fn places<'n>(
        &self,
        all: impl Iterator<Item = &'n String> + Clone,
        spec: &task::Files,
        known: &Fields,
    ) -> Result<Vec<Option<usize>>, Fault> {
        let places: Vec<_> =
            all.clone().map(|name| self.names.iter().position(|own| own == name)).collect();
        let found = places.iter().flatten().count();
        let is_in_order = |(name, place): (&String, &Option<usize>)| {
            place.is_some() || may_lack(spec, known, name)
        };
        let fits = found == self.names.len() && all.clone().zip(&places).all(is_in_order);
        fits.then_some(places).ok_or_else(|| {
            let all: Vec<_> = all.map(String::as_str).collect();
            format!(
                "its columns are {}, and the {} file's {}. Narrow the url",
                self.names.join(", "),
                super::leading(spec),
                all.join(", ")
            )
        })
    }
}

/// A line ends in LF, CRLF or CR. `false` means that none is left.
fn skip_line(text: &mut Text) -> std::io::Result<bool> {
    let end = text
        .by_ref()
        .bytes()
        .find(|byte| matches!(byte, Ok(b'\r' | b'\n') | Err(_)))
        .transpose()?;
    if end == Some(b'\r') && text.fill_buf()?.starts_with(b"\n") {
        text.consume(1);
    }
    Ok(end.is_some())
}

/// The commonest outside quotes in the header. Where that has none, it may be a title, so one that
/// every next line has is taken, and the rows are then refused.
fn likely_delimiter(first: &str) -> u8 {
    let unquoted: String = first.split('"').step_by(2).collect();
    let mut lines = unquoted.split(['\r', '\n']).filter(|line| !line.trim().is_empty());
    let count = |line: &str, sign: u8| line.bytes().filter(|&byte| byte == sign).count();
    let header = lines.next().unwrap_or("");
    let score =
        |&sign: &u8| (count(header, sign), lines.clone().map(|line| count(line, sign)).min());
    DELIMITERS.into_iter().max_by_key(score).unwrap_or(b',')
}

fn settled<'a>(known: &'a Fields, name: &str) -> Option<&'a arrow_schema::FieldRef> {
    known.find(name).map(|(_, field)| field).filter(|field| !field.data_type().is_null())
}

#[derive(Default)]
pub(super) struct Sampler(Vec<(String, Guess)>);

impl Sampler {
    pub(super) fn add(
        &mut self,
        file: &mut dyn Read,
        spec: &task::Files,
        known: &Fields,
        seen: &mut Seen,
    ) -> Result<(), Fault> {
        let (mut rows, mut row) = (Rows::new(file, spec)?, StringRecord::new());
        if rows.names.is_empty() {
            return Ok(());
        }
        if self.0.is_empty() {
            self.0 = rows.names.iter().map(|name| (name.clone(), Guess::default())).collect();
        }
        let places = rows.places(self.0.iter().map(|(name, _)| name), spec, known)?;
        while seen.rows < spec.sample_rows && rows.next(&mut row)? {
            (seen.rows, seen.bytes) = (seen.rows + 1, seen.bytes + row.as_slice().len() as u64);
            for ((_, guess), &place) in self.0.iter_mut().zip(&places) {
                guess.add(place.map_or("", |place| &row[place]), Spelling::of(spec));
            }
        }
        Ok(())
    }

    pub(super) fn blank(&self, known: &Fields) -> Vec<String> {
        let blank = self
            .0
            .iter()
            .filter(|(name, guess)| guess.is_blank() && settled(known, name).is_none());
        blank.map(|(name, _)| name.clone()).collect()
    }

    pub(super) fn fields(self, spec: &task::Files, known: &Fields) -> Result<Fields, Fault> {
        let typed = |(name, guess): (String, Guess)| match spec.column_types.get(&name) {
            None if let Some(known) = settled(known, &name) => Ok(known.clone()),
            None if guess.unsettled() == Some(Unsettled::Number) => Err(format!(
                "column `{name}` seems to hold numbers with a comma. Set `decimalMark` to \",\" if a fraction follows it, or make it a string in columnTypes"
            )),
            None if guess.unsettled() == Some(Unsettled::Date) => Err(format!(
                "column `{name}` seems to hold dates, spelt in a way that can be misread. Set `dateFormat`, as `%d/%m/%Y` or `%d %b %Y`, or make it a string in columnTypes"
            )),
            given => Ok(field(&name, engine_type(given.copied().unwrap_or(guess.value_type())))),
        };
        self.0.into_iter().map(typed).collect()
    }
}

pub(super) fn read(
    file: &mut dyn Read,
    spec: &task::Files,
    (all, known): (&Fields, &Fields),
    chosen: &Fields,
    batch_rows: usize,
    sink: Sink,
) -> Result<(), Fault> {
    let mut rows = Rows::new(file, spec)?;
    if rows.names.is_empty() {
        return Ok(());
    }
    let places = rows.places(all.iter().map(|field| field.name()), spec, known)?;
    let mut row = StringRecord::new();
    loop {
        // The batch's fields, end to end.
        let (mut cells, mut lines) = (StringRecord::new(), Vec::new());
        while lines.len() < batch_rows
            && cells.as_slice().len() < BATCH_BYTES
            && rows.next(&mut row)?
        {
            cells.extend(&row);
            lines.push(rows.line);
        }
        let column = |field: &arrow_schema::FieldRef| {
            let place = all.find(field.name()).and_then(|(index, _)| places[index]);
            let texts = (0..lines.len()).map(|row| {
                Some(&cells[row * rows.names.len() + place?]).filter(|text| !text.is_empty())
            });
            parse(texts, field, spec).map_err(|(row, fault)| {
                format!("line {}: column `{}` {fault}", lines[row], field.name())
            })
        };
        if lines.is_empty()
            || !sink(lines.len(), chosen.iter().map(column).collect::<Result<_, _>>()?)
        {
            return Ok(());
        }
    }
}
