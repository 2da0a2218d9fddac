use lakelift_crds::location::{Database, SslMode, Store};

#[test]
fn a_url_is_decoded_and_shown_without_its_login() {
    let url = "postgresql://me:a%23b%40c@[::1]/my%20shop?sslmode=verify-full";
    let database: Database = url.parse().unwrap();
    let server = database.server().unwrap();
    assert_eq!(
        (server.password.as_ref().unwrap().expose(), server.ssl_mode),
        ("a#b@c", SslMode::VerifyFull)
    );
    assert_eq!(database.to_string(), "postgres://[::1]:5432/my shop");
    assert!(!format!("{database:?}").contains("a#b"));
}

#[test]
fn a_password_that_breaks_the_url_is_not_repeated_in_the_error() {
    for password in
        ["hunter#2", "hunter/2", "12#hunter", "12/hunter", "12?hunter", "12?hunter=2", "hunter%ff"]
    {
        let error = format!("postgres://me:{password}@db/shop").parse::<Database>().unwrap_err();
        assert!(
            error.contains("percent-encode") && !error.contains("hunter"),
            "{password}: {error}"
        );
    }
}

#[test]
fn a_wrong_database_url_is_explained() {
    for (url, expected) in [
        ("jdbc:postgresql://db/shop", "leave out `jdbc:`"),
        ("postgres://db", "names no database"),
        ("postgres://db/shop?sslmod=require", "did you mean `sslmode`?"),
        ("postgres://db/shop?sslmode=verify_full", "did you mean `verify-full`?"),
        ("db.example.com", "starts with `postgres://`"),
    ] {
        assert!(url.parse::<Database>().unwrap_err().contains(expected), "{url}");
    }
}

#[test]
fn storage_urls_have_one_spelling() {
    let shown = |url: &str| url.parse::<Store>().map(|store| store.to_string());
    assert_eq!(shown("s3a://lake/shop/").unwrap(), "s3://lake/shop");
    assert_eq!(shown("file:///data/my%20lake").unwrap(), "/data/my lake");
    assert!(shown("s3:/lake").unwrap_err().contains("starts with `s3://`"));
    assert!(shown("s3://lake/a/../b").unwrap_err().contains("`..` folder"));
    assert!(shown("s3://key:secret@lake").unwrap_err().contains("credentials go in"));
    assert!(shown("https://s3.example.com/lake").unwrap_err().contains("options.endpoint"));
}
