use jiff::civil::{Date, date};
use serde_json::{Value, json};

use super::*;
use crate::atn::Usd;
use crate::wire::model::{PROVIDERS, Provider, Usage};

const TODAY: Date = date(2026, 12, 21);

fn provider(name: &str) -> &'static Provider {
    PROVIDERS.iter().find(|provider| provider.name == name).unwrap_or(&Provider::RELAY)
}

fn book<'a>(table: &'a PriceTable, name: &str, stated: Option<&'a Prices>) -> PriceBook<'a> {
    let provider = provider(name);
    PriceBook {
        table,
        stated: [stated, None],
        provider,
        regional: None,
        assumes: false,
        day: TODAY,
    }
}

/// Input, output, cache read, cache write and long-lived cache write, at each size of input.
fn dollars(facts: &ModelFacts) -> Vec<(u64, [f64; 5])> {
    let list = |rates: &Rates| std::array::from_fn(|at| rates.list()[at].dollars());
    facts.tariff.steps.iter().map(|(above, rates)| (*above, list(rates))).collect()
}

fn litellm() -> Value {
    json!({"gpt-x.1": {
        "litellm_provider": "openai", "mode": "chat", "max_output_tokens": 100,
        "input_cost_per_token": 2e-6, "output_cost_per_token": 1e-5, "cache_read_input_token_cost": 2e-7,
        "input_cost_per_token_above_200k_tokens": 4e-6, "output_cost_per_token_above_200k_tokens": 1.5e-5,
        "input_cost_per_token_priority": 5e-6, "input_cost_per_token_flex": 1e-6,
    }})
}

fn table() -> PriceTable {
    let genai = json!([{"id": "openai", "models": [{
        "id": "gpt-x", "match": {"or": [{"equals": "gpt-x"}, {"regex": "^gpt-x\\.\\d$"}]},
        "prices": [
            {"prices": {"input_mtok": 1, "output_mtok": 12, "cache_write_mtok": 2.5}},
            {"constraint": {"start_date": "2027-01-01"}, "prices": {"input_mtok": 6, "output_mtok": 24}},
        ],
    }]}]);
    let mut table = PriceTable::default();
    for list in [litellm(), genai] {
        table.update(&list.to_string(), TODAY).unwrap();
    }
    PriceTable::parse(&table.to_string()).unwrap()
}

#[test]
fn each_rate_is_the_dearer_of_the_two_lists_on_that_day() {
    let table = table();
    let today = book(&table, "openai", None);
    let expected = [(0, [2.0, 12.0, 0.2, 2.5, 4.0]), (200_000, [4.0, 15.0, 0.4, 4.0, 4.0])];
    assert_eq!(dollars(&today.facts("gpt-x.1")), expected);
    let later = PriceBook { day: date(2027, 1, 1), ..today };
    assert_eq!(dollars(&later.facts("gpt-x.1"))[0], (0, [6.0, 24.0, 0.2, 6.0, 6.0]));
}

#[test]
fn an_entry_inherits_all_that_it_does_not_state() {
    let table = table();
    let entry = |input| PriceFile { input, ..PriceFile::default() };
    let stated = Prices::new([("gpt-x*".into(), entry(Some(Usd(1_000_000_000))))].into());
    let book = book(&table, "openai", Some(&stated));
    let facts = book.facts("gpt-x.1");
    assert_eq!(
        dollars(&facts),
        [(0, [1.0, 12.0, 0.1, 1.25, 2.0]), (200_000, [2.0, 15.0, 0.2, 2.0, 2.0])]
    );
    assert_eq!((facts.max_output, facts.basis), (Some(100), PriceBasis::Stated));
    let premiums = ["priority", "fast", "flex", "warp"].map(|tier| book.premium(&facts, tier));
    assert_eq!(premiums, [Some(Factor(2500)), Some(Factor(2500)), Some(Factor::ONE), None]);
    assert_eq!(book.facts("gpt-xy").basis, PriceBasis::Unpriced, "half a price is none");
}

#[test]
fn a_list_that_is_wrong_anywhere_changes_nothing() {
    let (mut table, whole) = (table(), table().to_string());
    let with_price = |price: Value| {
        let mut list = litellm();
        list["gpt-x.1"]["input_cost_per_token"] = price;
        list.to_string()
    };
    for (list, why) in [
        ("<html>".into(), "not JSON"),
        ("{}".into(), "no price"),
        ("[]".into(), "no price"),
        (litellm().to_string()[..50].into(), "not JSON"),
        (with_price(json!(-1e-6)), "no plausible price"),
        (with_price(json!(3)), "no plausible price"),
        (with_price(json!("cheap")), "not a number"),
        (with_price(json!(0)), "no price"),
        (whole.replace("# end", ""), "cut short"),
        (whole.replace("0:2,", "0:-2,"), "not a row"),
    ] {
        let error = table.update(&list, TODAY).unwrap_err();
        assert!(error.contains(why), "{error}");
        assert_eq!(table.to_string(), whole);
    }
}

#[test]
fn an_older_table_adds_models_but_changes_no_price() {
    let mut list = litellm();
    list["gpt-x.1"]["input_cost_per_token"] = json!(9e-6);
    list["gpt-old"] = list["gpt-x.1"].clone();
    let (mut table, mut older) = (table(), PriceTable::default());
    older.update(&list.to_string(), date(2026, 1, 1)).unwrap();
    assert!(older.staleness(TODAY).is_some());
    table.lay_over(older);
    let input = |model| dollars(&book(&table, "openai", None).facts(model))[0].1[0];
    assert_eq!((input("gpt-x.1"), input("gpt-old"), table.staleness(TODAY)), (2.0, 9.0, None));
}

#[test]
fn a_model_is_found_under_each_name_that_clients_give_it() {
    let table = PriceTable::built_in();
    for (host, model, listed) in [
        ("openai", "gpt-4o-mini-2099-01-31", Some(("openai", "gpt-4o-mini"))),
        ("openai", "ft:gpt-4o-2024-08-06:acme::x1", Some(("openai", "ft:gpt-4o-2024-08-06"))),
        ("openai", "gpt-4o-mini-turbo", None),
        ("openai", "claude-sonnet-4-6", None),
        ("chatgpt", "gpt-6.3-astra", Some(("openai", "gpt-6.3-astra"))),
        ("gemini", "models/gemini-2.5-pro", Some(("gemini", "gemini-2.5-pro"))),
        ("vertex", "google/gemini-2.5-pro", Some(("vertex", "gemini-2.5-pro"))),
        (
            "openrouter",
            "anthropic/claude-sonnet-5-5:nitro",
            Some(("openrouter", "anthropic/claude-sonnet-5-5")),
        ),
        (
            "bedrock",
            "arn:aws:bedrock:r:1:inference-profile/us.anthropic.claude-sonnet-4-6",
            Some(("bedrock", "us.anthropic.claude-sonnet-4-6")),
        ),
        ("relay", "claude-sonnet-4.6", Some(("anthropic", "claude-sonnet-4.6"))),
    ] {
        let found = book(table, host, None).facts(model).listed_as;
        assert_eq!(found.as_ref().map(|(provider, name)| (*provider, &**name)), listed, "{model}");
    }
}

#[test]
fn no_usage_costs_more_than_the_ceiling_for_its_size() {
    let table = PriceTable::built_in();
    for provider in &PROVIDERS {
        assert_eq!(
            table.models_of(provider.name).count() > 0,
            !provider.in_litellm.is_empty(),
            "{}",
            provider.name
        );
        for model in table.models_of(provider.name) {
            let tariff = book(table, provider.name, None).facts(model).tariff;
            let ceiling = tariff.ceiling(300_000, 1000, true, true);
            for size in [1, 100_000, 300_000] {
                let kinds = [
                    Usage { input: size, audio: size, ..Usage::default() },
                    Usage { cache_read: size, ..Usage::default() },
                    Usage { cache_write: size, ..Usage::default() },
                ];
                for usage in kinds {
                    assert!(
                        tariff.cost(&Usage { output: 1000, ..usage }, true) <= ceiling,
                        "{model}"
                    );
                }
            }
        }
    }
}
