//! The examples, their reports, and the pages that a browser loads.

use crate::support::requests::{endless, example, examples};
use crate::support::server::Server;

#[test]
fn every_example_converges_and_has_a_report() {
    let server = Server::start(&[]);
    for (name, kind) in examples() {
        let mut request = example(&name);
        if kind != "pilot" {
            request["seed"] = 1.into();
        }
        let reply = server.post(&format!("/v1/{kind}s"), &request);
        assert_ne!(reply.result()["converged"], false, "{name}");
        let report = server.get(&format!("/v1/jobs/{}/report", reply.id()));
        assert!(report.header("content-security-policy").starts_with("default-src 'none'"));
        let expected = match name.as_str() {
            "asian-multilevel" => r#"aria-label="Samples against level""#,
            "european-greeks" => "<td>gamma</td>",
            "phoenix" => "Chance of ending against years",
            "american" | "callable" => r#"aria-label="Bounds""#,
            "surface" => "INDEX at maturity 2.01 against strike",
            "sensitivities" => "Sensitivity to /model/rate/rates against years",
            "book" => r#"aria-label="Trades""#,
            "ladder" => "Change in value, by /model/assets/0/spot against multiple",
            "risk" => "Distribution of the loss, roughly against loss",
            "risk-historical" => "losses against loss",
            "tranche" => r#"<table class="heat">"#,
            "pilot" => "ε² × cost",
            "calibration" => "Implied volatility at maturity 0.250",
            _ => "Saving over plain Monte Carlo",
        };
        assert!(report.text.contains(expected), "the report of {name} lacks {expected}");
        assert!(!report.text.contains("NaN") && !report.text.contains("http://"), "{name}");
    }
}

#[test]
fn the_report_of_an_unfinished_job_refreshes_until_it_ends() {
    let server = Server::start(&["--threads", "1"]);
    let id = server.submit(&endless());
    let report = || server.get(&format!("/v1/jobs/{id}/report")).text;
    assert!(report().contains(r#"http-equiv="refresh""#));
    server.cancel(&id);
    assert!(report().contains("cancelled") && !report().contains("refresh"));
}

#[test]
fn the_api_browser_is_served_whole() {
    let server = Server::start(&[]);
    assert!(server.get("/docs").text.contains("swagger-ui-bundle.js"));
    assert_eq!(server.get("/docs/swagger-ui-bundle.js").status, 200);
    let settings = server.get("/docs/swagger-initializer.js").text;
    assert!(settings.contains("../openapi.json") && !settings.contains("https://"), "{settings}");
    server.get("/docs/no-such-file.js").problem(404, "not_found");
}
