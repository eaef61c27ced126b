use super::*;
use crate::records::expiry::{ExpiryKind, Zero};

fn with(kind: ExpiryKind, name: &str, file: &str) -> String {
    read(file, |s| match kind {
        ExpiryKind::Ttl => s.ttl_column = Some(column(name)),
        ExpiryKind::Moment => s.expires_column = Some(column(name)),
    })
}

#[test]
fn a_column_of_expiry_times_is_never_dropped_unasked() {
    let headed = |file| read(file, |s| s.header = true);
    assert_stops(headed("key,value,ttl\na,1,60\n"), 2, "--ttl-column ttl");
    assert_stops(headed("key,value,expiresAt\na,1,60\n"), 2, "--expires-column expiresAt");
    assert_stops(plain("a,1,60\n"), 1, "--ttl-column");
    assert_stops(plain(r#"{"key":"a","ttl":60}"#), 1, "--ttl-column ttl");
    assert_says(with(ExpiryKind::Ttl, "2", "a,1\n"), "no column 3");
    assert_says(with(ExpiryKind::Ttl, "ttl", r#"{"key":"a","tll":1}"#), "extra field");
    assert_stops(with(ExpiryKind::Ttl, "2", "a,1,60,x\n"), 1, "extra column");
}

#[test]
fn a_time_to_live_is_read_from_any_column_or_field() {
    let ttl = |name, file| with(ExpiryKind::Ttl, name, file);
    assert_eq!(ttl("2", "a,1,60\nb,2,\nc,3,-1\nd,4\ne,5,1.5\n"), "a=1+60000|b=2|c=3|d=4|e=5+1500");
    assert_eq!(ttl("ttl", "TTL,value,key\n60,1,a\n"), "a=1+60000");
    assert_eq!(ttl("ttl", "key,ttl\na,60\n"), "a+60000");
    assert_eq!(ttl("ttlMs", "key,value,ttlMs\na,1,60\n"), "a=1+60");
    assert_eq!(
        ttl("t", r#"[{"key":"a","t":6},{"key":"b","t":"7"},{"key":"c"}]"#),
        "a+6000|b+7000|c"
    );
    for (cell, advice) in [
        ("1900000000", "--expires-column"),
        ("1h", "seconds"),
        ("86.400", "thousands"),
        ("-2", "-1"),
    ] {
        assert_stops(with(ExpiryKind::Ttl, "2", &format!("a,1,{cell}\n")), 1, advice);
    }
}

#[test]
fn a_unit_in_the_name_is_used_or_refused() {
    let ttl = |name| with(ExpiryKind::Ttl, name, &format!("key,value,{name}\na,1,2000\n"));
    for (name, millis) in [
        ("ttl_us", 2_u64),
        ("ttlms", 2000),
        ("min_ttl", 2_000_000),
        ("TTL (minute)", 120_000_000),
        ("ttl_h", 7_200_000_000),
        ("days_to_live", 172_800_000_000),
    ] {
        assert_eq!(ttl(name), format!("a=1+{millis}"));
    }
    assert_stops(ttl("ttl_months"), 2, "no fixed length");
}

#[test]
fn a_field_that_no_row_has_is_an_error() {
    let outcome = read(r#"{"key":"a","value":"1","TTL":50}"#, |s| {
        (s.columns, s.ttl_column) = (columns("key", "value"), Some(column("ttl")));
    });
    assert_says(outcome, "no row has a field \"ttl\"");
}

#[test]
fn zero_is_put_to_the_user() {
    let zero =
        |zero| read("a,1,0\n", |s| (s.ttl_column, s.zero_means) = (Some(Column::At(2)), zero));
    assert_stops(zero(None), 1, "--zero-means");
    assert_eq!([zero(Some(Zero::Never)), zero(Some(Zero::Expired))], ["a=1", "a=1@1"]);
}

#[test]
fn a_moment_may_be_spelt_in_several_ways() {
    let moment = |cell| with(ExpiryKind::Moment, "2", &format!("a,1,{cell}\n"));
    for cell in ["4102444800", "4102444800000", "2100-01-01T00:00:00Z", "2100-01-01 02:00:00+02"] {
        assert_eq!(moment(cell), "a=1@4102444800000");
    }
    assert_stops(moment("3600"), 1, "--ttl-column");
    for cell in ["2100-01-01 00:00:00", "01/02/2100", "4.1E+12"] {
        assert_stops(moment(cell), 1, "its zone");
    }
}
