//! Requests as people send them.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};
use telescope::{Context, Kind, ParseError, Request, RunError};

use crate::support::process::run;
use crate::support::requests::{bits, example, small};
use crate::support::server::Server;

const CLEAN: &str = r#"{
  "model": {"type": "black_scholes", "spot": 100, "rate": 0.05, "volatility": 0.2},
  "product": {"type": "asian", "option": "call", "strike": 100, "maturity": 1, "observation_count": 10},
  "seed": 100
}"#;

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

#[test]
fn every_spelling_gives_the_clean_result_over_http_and_from_a_file() {
    let marked = format!("\u{feff}{CLEAN}");
    let spellings = [
        marked.clone().into_bytes(),
        utf16(&marked.replace('\n', "\r\n"), u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        CLEAN.replace('\n', "\r\n").into(),
        CLEAN.replace("call", "Call").replace("black_scholes", "Black-Scholes").replace("asian", "ASIAN").into(),
        CLEAN.replace("100", "100.0").replace("10}", "10.0}").into(),
        CLEAN.replace("100", "1e2").replace("10}", "1E+1}").into(),
        CLEAN.replace("0.2", r#"0.2, "dividend_yield": null"#).replace(r#""seed""#, r#""method": null, "seed""#).into(),
    ];
    let server = Server::start(&[]);
    let clean =
        bits(server.send("POST", "/v1/prices", &[("content-type", "application/json")], CLEAN.as_bytes()).result());
    let file = tempfile::NamedTempFile::new().unwrap();
    for (at, bytes) in spellings.iter().enumerate() {
        let as_curl = [("content-type", "application/x-www-form-urlencoded")];
        assert_eq!(bits(server.send("POST", "/v1/prices", &as_curl, bytes).result()), clean, "spelling {at}");
        std::fs::write(&file, bytes).unwrap();
        let printed = run(&["price", file.path().to_str().unwrap()], b"").stdout;
        assert_eq!(bits(serde_json::from_slice(&printed).unwrap()), clean, "spelling {at}");
    }
}

#[test]
fn what_is_ambiguous_is_refused_with_its_cause_and_place() {
    let cases = [
        ("0.2", r#""20%""#, "/model/volatility: ", "0.2 for 20%"),
        ("0.2", "20%", "line 2 column 81", "0.2 for 20%"),
        ("0.2", r#""0,2""#, "/model/volatility: ", "decimal point"),
        ("0.2", "0,2", "line 2 column 81", "decimal point"),
        ("0.2", r#""0.2""#, "/model/volatility: ", "without quotes"),
        ("0.2", "NaN", "line 2", "finite"),
        ("0.2", "1e999", "line 2", "out of range"),
        (": 1,", r#": "2027-03-19","#, "/product/maturity: ", "needs the request's valuation_date"),
        (": 1,", r#": "19.03.2027","#, "/product/maturity: ", "ambiguous"),
        (": 1,", ": 2027-03-19,", "line 3", "double quotes"),
        ("0.2", r#"0.2, "spot": 90"#, "/model/spot: ", "twice, the second time at line 2"),
        ("0.2", r#"0.2, "dividend_yeild": 0"#, "/model/dividend_yeild: ", "`dividend_yield`?"),
        ("asian", "asain", "/product/type: ", "`asian`?"),
        ("10}", "10.5}", "/product/observation_count: ", "whole number"),
        (r#""call""#, "“call”", "line 3", "straight double quotes"),
        ("\n}", "\n} {}", "line 5", "trailing characters"),
        (CLEAN, " ", "", "empty"),
    ];
    for (old, new, place, cause) in cases {
        let message = Request::parse(Kind::Price, CLEAN.replace(old, new).as_bytes()).unwrap_err().to_string();
        assert!(message.contains(place) && message.contains(cause), "{new} gave: {message}");
    }
}

#[test]
fn text_in_another_encoding_is_refused_with_its_cause() {
    let marked = format!("\u{feff}{CLEAN}");
    let utf32 = |order: fn(u32) -> [u8; 4]| marked.chars().map(u32::from).flat_map(order).collect();
    for (bytes, cause) in [
        (b"{\n \"mod\xe8le\": 1}".to_vec(), "line 2 column 6 is not UTF-8"),
        (utf16(CLEAN, u16::to_le_bytes), "UTF-16 with no byte-order mark"),
        (utf16(CLEAN, u16::to_be_bytes), "UTF-16 with no byte-order mark"),
        ([utf16(&marked, u16::to_le_bytes), vec![b'\n']].concat(), "line 5 column 2 is not UTF-16LE"),
        (utf32(u32::to_le_bytes), "UTF-32"),
        (utf32(u32::to_be_bytes), "is not UTF-8"),
        (format!("\u{feff}{marked}").into(), "stray byte-order mark"),
    ] {
        let message = Request::parse(Kind::Price, &bytes).unwrap_err().to_string();
        assert!(message.contains(cause), "{cause}: {message}");
    }
}

fn pointers(problem: &Value) -> Vec<&str> {
    problem["errors"].as_array().unwrap().iter().map(|error| error["pointer"].as_str().unwrap()).collect()
}

/// `request` with the fields of `changes` put in, at any depth.
fn changed(mut request: Value, changes: Value) -> Value {
    let (Value::Object(fields), true) = (&changes, request.is_object()) else { return changes };
    for (name, change) in fields {
        request[name] = changed(request[name].take(), change.clone());
    }
    request
}

#[test]
fn a_bad_request_names_its_field_and_creates_no_job() {
    let price = |changes| ("/v1/prices", changed(small(1), changes));
    let basket = json!({"type": "basket", "weights": [0.5, 0.5]});
    let repelling = json!({"model": {"correlation": [[1, -0.6, -0.6], [-0.6, 1, -0.6], [-0.6, -0.6, 1]]}});
    let cheap = json!({"product": {"type": "european", "option": "call", "strike": 60, "maturity": 1}, "price": 40.5});
    let cases = [
        (price(json!({"model": {"volatility": -0.2}})), "/model/volatility"),
        (price(json!({"model": {"spot": 0}})), "/model/spot"),
        (price(json!({"model": {"type": "blackscholes73"}})), "/model/type"),
        (price(json!({"product": {"strike": null}})), "/product/strike"),
        (price(json!({"product": {"maturity": -1}})), "/product/maturity"),
        (price(json!({"product": basket})), "/product"),
        (price(json!({"product": {"observation_times": [0.5, 1.5]}})), "/product/observation_times"),
        (price(json!({"product": {"observation_count": 1_000_000_000}})), "/product/observation_count"),
        (price(json!({"product": {"past_fixings": vec![1; 100_001]}})), "/product/past_fixings"),
        (price(json!({"accuracy": {"rmse": 0}})), "/accuracy/rmse"),
        (price(json!({"accuracy": {"rmse": 0.05, "relative_rmse": 0.01}})), "/accuracy"),
        (price(json!({"accuracy": {"max_seconds": 1e6}})), "/accuracy/max_seconds"),
        (price(json!({"seed": 9_007_199_254_740_993_u64})), "/seed"),
        (price(json!({"method": {"refinement": 1}})), "/method/refinement"),
        (price(json!({"method": {"scheme": "cos"}})), "/method"),
        (price(json!({"a/b~": 1})), "/a~1b~0"),
        (("/v1/prices", changed(example("basket"), repelling)), "/model/correlation"),
        (("/v1/calibrations", json!({"model": small(1)["model"], "quotes": [cheap]})), "/quotes/0"),
        (("/v1/flows", changed(example("flow"), json!({"field": {"modes": 1_000_000}}))), "/field/modes"),
        (("/v1/risks", changed(example("risk"), json!({"portfolio": []}))), "/portfolio"),
        (("/v1/pilots", changed(example("pilot"), json!({"price": {"model": {"spot": -1}}}))), "/price/model/spot"),
    ];
    let server = Server::start(&[]);
    for ((route, request), pointer) in cases {
        let problem = server.post(route, &request).problem(422, "invalid_request");
        assert!(pointers(&problem).iter().any(|given| given.starts_with(pointer)), "{pointer}: {problem}");
    }
    server.send("POST", "/v1/prices", &[], br#"{"model": {"type": "black"#).problem(400, "malformed_json");
    assert_eq!(server.get("/v1/jobs").json()["jobs"], json!([]));
}

#[test]
fn all_faults_come_in_one_answer_up_to_a_limit() {
    let faults = |request: Value| match Request::parse(Kind::Price, request.to_string().as_bytes()) {
        Err(ParseError::Invalid(invalid)) => Vec::from_iter(invalid.errors.into_iter().map(|error| error.pointer)),
        other => panic!("{other:?}"),
    };
    let three = json!({"model": {"spot": -1, "rate": true}, "greeks": ["delta", "vanna"]});
    assert_eq!(faults(changed(small(1), three)), ["/model/spot", "/model/rate", "/greeks/1"]);
    assert_eq!(faults(changed(small(1), json!({"product": {"past_fixings": vec!["x"; 5000]}}))).len(), 100);
}

#[test]
fn a_pointer_finds_its_field_however_long_the_name() {
    let fault = |name: &str| {
        let request = changed(small(1), json!({"model": {name: 7}}));
        let Err(ParseError::Invalid(mut invalid)) = Request::parse(Kind::Price, request.to_string().as_bytes()) else {
            panic!("{name} was taken")
        };
        (invalid.errors.remove(0), request)
    };
    let (error, request) = fault(&"é/~x".repeat(250));
    assert_eq!(request.pointer(&error.pointer), Some(&json!(7)));
    let (error, _) = fault(&"x".repeat(1001));
    assert_eq!(error.pointer, "/model");
    assert!(error.detail.contains("more than 1000 characters") && error.detail.len() < 200, "{}", error.detail);
}

#[test]
fn queries_and_headers_are_read_as_strictly() {
    let server = Server::start(&[]);
    for (path, pointer) in [
        ("/v1/jobs?statsu=queued", "/query/statsu"),
        ("/v1/jobs?status=done", "/query/status"),
        ("/v1/jobs?limit=0", "/query/limit"),
        ("/v1/jobs?limit=1&limit=2", "/query/limit"),
        ("/v1/jobs?a/b~=1", "/query/a~1b~0"),
        ("/v1/jobs?a/b~=1&a/b~=2", "/query/a~1b~0"),
        ("/v1/jobs?cursor=%27--", "/query/cursor"),
        ("/v1/jobs/x?wait=NaN", "/query/wait"),
        ("/v1/jobs/x?wait=-1", "/query/wait"),
        ("/v1/jobs/x/report?wait=1", "/query/wait"),
    ] {
        assert_eq!(pointers(&server.get(path).problem(422, "invalid_parameter")), [pointer]);
    }
    let long = server.send("POST", "/v1/prices", &[("idempotency-key", &"k".repeat(256))], b"");
    assert_eq!(pointers(&long.problem(422, "invalid_parameter")), ["/headers/Idempotency-Key"]);
    server.get("/v1/jobs/%ff").problem(404, "not_found");
    server.get("/v2/prices").problem(404, "not_found");
    server.get("/v1/prices").problem(405, "method_not_allowed");
}

#[test]
fn oversized_requests_are_refused() {
    let server = Server::start(&[]);
    let detail = |body: String| {
        server.send("POST", "/v1/prices", &[], body.as_bytes()).problem(422, "invalid_request")["detail"].to_string()
    };
    assert!(detail("[".repeat(100_000)).contains("nested more than 16 deep"));
    assert!(detail(format!("[{}0]", "0,".repeat(2_000_000))).contains("limit of 2000000 values"));

    // The answer comes before any of the body is sent.
    let mut socket = TcpStream::connect(&server.address).unwrap();
    socket.write_all(b"POST /v1/prices HTTP/1.1\r\nHost: localhost\r\nContent-Length: 33554433\r\n\r\n").unwrap();
    let mut answer = String::new();
    socket.read_to_string(&mut answer).unwrap();
    assert!(answer.starts_with("HTTP/1.1 413") && answer.contains("body_too_large"), "{answer}");
}

#[test]
fn a_request_changed_in_rust_is_checked_when_it_runs() {
    let Ok(Request::Price(mut price)) = Request::parse(Kind::Price, CLEAN.as_bytes()) else { panic!() };
    (price.accuracy.rmse, price.method.refinement) = (Some(f64::NAN), Some(1));
    let Err(RunError::Invalid(invalid)) = Request::Price(price).run(&Context::new(1).unwrap()) else { panic!() };
    let expected =
        "/accuracy/rmse: must be a finite number; /method/refinement: must be at least 2 and at most 10, not 1";
    assert_eq!(invalid.to_string(), expected);
}
