//! What can be checked with no server: SQL in the forms that Oracle's SQL Language Reference gives,
//! and values as the driver's own types hold them.

use arrow_cast::display::array_value_to_string;
use lakelift_crds::location::Database;
use lakelift_crds::report::Reason;
use lakelift_crds::task::TableRule;
use oracledb::OracleTimestamp;

use super::decode::{Value, push};
use super::session::{choose_scn, cut_by_extents};
use super::*;
use crate::dump::plan_table;
use crate::source::{Listing, Range, Relation, Rows, Table};
use crate::values::Builders;

/// A value in the column that its Oracle type becomes, as `type value`.
fn decoded(
    data_type: &str,
    precision: Option<i32>,
    scale: Option<i32>,
    value: Value<'_>,
) -> String {
    let natural = types::column("C", data_type, precision, scale, true).natural;
    let mut builders = Builders::new([natural]);
    push(&mut builders.columns[0], Some(&value), &mut String::new());
    let batch = builders.finish().unwrap();
    let shown = array_value_to_string(&batch.columns[0], 0).unwrap();
    format!("{natural} {}", if batch.faults.is_empty() { &shown } else { "refused" })
}

fn number(precision: Option<i32>, scale: Option<i32>, text: &str) -> String {
    decoded("NUMBER", precision, scale, Value::Number(text.parse().unwrap()))
}

#[test]
fn numbers_keep_every_digit() {
    assert_eq!(number(None, None, "9007199254740993"), "string 9007199254740993");
    assert_eq!(number(None, None, "0.1"), "string 0.1");
    assert_eq!(number(Some(10), Some(5), "0.04321"), "decimal(10,5) 0.04321");
    assert_eq!(number(Some(18), Some(0), "-999999999999999999"), "bigint -999999999999999999");
    assert_eq!(number(Some(4), Some(5), "0.00012"), "decimal(5,5) 0.00012");
    assert_eq!(number(Some(6), Some(-2), "12300"), "decimal(8,0) 12300");
    assert_eq!(number(None, Some(0), &format!("1{}", "0".repeat(38))), "decimal(38,0) refused");
}

#[test]
fn raw_is_binary_as_the_dictionary_and_the_driver_spell_it() {
    for data_type in ["RAW", "RAW(16)", "LONG RAW", "BLOB"] {
        assert_eq!(decoded(data_type, None, None, Value::Bytes(b"\xff")), "binary ff");
    }
}

#[test]
fn a_date_keeps_its_time_and_a_timestamp_is_not_cut() {
    let at = |data_type, year, nanos| {
        decoded(
            data_type,
            None,
            None,
            Value::Time(OracleTimestamp::new_timestamp(year, 2, 29, 13, 14, 15, nanos)),
        )
    };
    assert_eq!(at("DATE", 2024, 0), "timestamp 2024-02-29T13:14:15");
    assert_eq!(
        at("TIMESTAMP(6) WITH TIME ZONE", 2024, 1000),
        "timestamptz 2024-02-29T13:14:15.000001Z"
    );
    assert_eq!(at("TIMESTAMP(9)", 2024, 1), "timestamp refused");
    assert_eq!(at("DATE", -1, 0), "timestamp 0000-02-29T13:14:15");
    assert_eq!(at("DATE", 1500, 0), "timestamp refused");
}

/// A table as the dictionary would describe it to a user who may or may not see its extents.
fn orders(sees_extents: bool) -> Relation {
    let dictionary = |sql: &str| {
        assert!(sql.contains("= 'O''HARA'"), "{sql}");
        let rows: &[&str] = match sql {
            _ if sql.contains("all_tab_columns") => &[
                "ORDERS|ORG|VARCHAR2|||N",
                "ORDERS|AT|DATE|||N",
                "ORDERS|SEEN|TIMESTAMP(6) WITH TIME ZONE||6|Y",
                "OTHER|X|DATE|||Y",
            ],
            _ if sql.contains("all_constraints") => &["ORDERS|ORG", "ORDERS|AT"],
            _ if sql.contains("num_rows") => &["ORDERS|4000|400000"],
            _ if sql.contains("dba_extents") && sees_extents => {
                &["ORDERS|r:AAAA|8", "ORDERS|r:AAAB|8", "ORDERS|r:AAAC|8", "ORDERS|r:AAAD|8"]
            }
            _ if sql.contains("dba_extents") => {
                return Err(connect::server_error(942, "table or view does not exist"));
            }
            _ => &[],
        };
        Ok(rows
            .iter()
            .map(|row| row.split('|').map(|text| Some(text.into())).collect())
            .collect::<Rows>())
    };
    let listing = Listing {
        id: r#""O'HARA"."ORDERS""#.into(),
        schema: "O'HARA".into(),
        name: "ORDERS".into(),
        ..Listing::default()
    };
    catalog::describe(&dictionary, &[listing]).unwrap().remove(0)
}

fn planned(relation: &Relation, rule: TableRule) -> (Table, Range) {
    let table = plan_table(&Sql, rule, relation);
    let whole = Range::whole(&table.parts[0].name);
    (table, whole)
}

#[test]
fn a_table_is_cut_at_its_extents_where_they_can_be_seen() {
    let (table, mut range) = planned(&orders(true), TableRule::default());
    let Some(crate::source::Address::Extents(extents)) = &table.parts[0].address else { panic!() };
    let cut = |range: &Range, rows| cut_by_extents(extents, 4000, range, rows);
    let rest = range.split_off(vec![cut(&range, 2000).unwrap()]).unwrap();
    assert_eq!(
        table.scan_sql(&rest).unwrap(),
        r#"SELECT "ORG", "AT", SYS_EXTRACT_UTC("SEEN") FROM "O'HARA"."ORDERS" WHERE ROWID >= CHARTOROWID('AAAC')"#
    );
    assert_eq!(
        (cut(&range, 1), cut(&rest, 1), cut(&rest, 2000)),
        (Some("r:AAAB".into()), Some("r:AAAD".into()), None)
    );
}

#[test]
fn otherwise_it_is_cut_by_its_key_with_the_index_that_was_hinted() {
    let mut rule = TableRule::default();
    rule.index_hint = Some("ORDERS_PK".into());
    let (table, mut range) = planned(&orders(false), rule);
    let rest = range.split_off(vec!["s:41".into(), "d: 2024-01-02 03:04:05".into()]).unwrap();
    let org = "UTL_RAW.CAST_TO_VARCHAR2(HEXTORAW('41'))";
    let (select, day) = (
        r#"SELECT /*+ INDEX("ORDERS" "ORDERS_PK") */"#,
        "TO_DATE(' 2024-01-02 03:04:05', 'SYYYY-MM-DD HH24:MI:SS')",
    );
    assert_eq!(
        table.select("1", &range).unwrap(),
        format!(
            r#"{select} 1 FROM "O'HARA"."ORDERS" WHERE "ORG" <= {org} AND ("ORG" < {org} OR "AT" < {day})"#
        )
    );
    let walk = table.cut_sql(&rest, 100).unwrap().unwrap();
    assert!(
        walk.ends_with(r#"ORDER BY "ORG", "AT" OFFSET 99 ROWS FETCH NEXT 1 ROWS ONLY) k"#),
        "{walk}"
    );
    assert_eq!(Sql.hint("\"A\".\"T\"", "x */ evil /*"), None);
}

#[test]
fn a_resume_keeps_its_scn_only_on_the_same_database() {
    assert_eq!(choose_scn(Some("SHOP.PDB1@100"), "SHOP.PDB1", 500), 100);
    assert_eq!(choose_scn(Some("SHOP.PDB2@100"), "SHOP.PDB1", 500), 500);
    assert_eq!(choose_scn(Some("SHOP.PDB1@900"), "SHOP.PDB1", 500), 500);
    assert_eq!(choose_scn(None, "SHOP.PDB1", 500), 500);
}

#[test]
fn old_undo_is_an_expired_snapshot_and_a_killed_session_is_tried_again() {
    let expired = connect::server_error(1555, "ORA-01555: snapshot too old");
    assert_eq!(expired.reason, Reason::SnapshotUnavailable);
    assert!(
        expired.message.starts_with("the snapshot has expired: ORA-01555")
            && expired.message.contains("perChunk")
    );
    assert_eq!(connect::server_error(28, "").reason, Reason::SourceUnavailable);
}

#[test]
fn the_driver_accepts_our_descriptor_and_a_url_cannot_add_to_it() {
    let descriptor =
        |url: &str| connect::descriptor(url.parse::<Database>().unwrap().server().unwrap());
    let config = oracledb::Config::default()
        .set_connect_string(&descriptor("oracle://db/shop?sslmode=require").unwrap());
    let understood = config.unwrap().get_connect_descriptor();
    assert!(
        ["(PROTOCOL=tcps)", "(PORT=1521)", "(SERVICE_NAME=shop)"]
            .iter()
            .all(|part| understood.contains(part)),
        "{understood}"
    );
    assert!(descriptor("oracle://db/a)(SID=b").unwrap_err().message.contains("plain names"));
}
