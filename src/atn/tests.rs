use super::*;

#[test]
fn the_built_in_schemas_have_their_frozen_digests() {
    let digests: Vec<_> =
        Builtin::all().iter().map(|builtin| (builtin.id, builtin.reference.digest.hex())).collect();
    let expected = [
        ("data-read", "8964bc7e6f84df5e1413c104809863c0b710c498070a34728a0506c086a69238"),
        ("data-write", "766df0ff25131f3753c165cea81440c4f14d31017518033715e2ac4abda145a0"),
        ("task-execute", "370eff0433f65bcf07c596bebfc44e76cba17d8708e62b8b0e72a8df27e4e83b"),
        ("model-invoke", "b9ef137809ea135e70d18d99a0c37290749fee8564d415f1616792ef611dafa2"),
        ("agent-delegate", "7473834f61adb2fa19238d46d1085723d1a9ae66226991c746a65d4426fc4095"),
        ("payment-init", "10d2675f9e688249ee96280666f0fc616a461688ed093bf6560167284ccab8ab"),
        ("human-relay", "5e51cadc84e6e7e0ce12573ddeaed0d55e8b637419e66a79bfb2cfda1a4b0a08"),
    ];
    assert_eq!(digests, expected.map(|(id, hex)| (id, hex.to_owned())));
}

#[test]
fn dollars_convert_exactly() {
    for (dollars, nanos) in [(0.29, 290_000_000), (1.1, 1_100_000_000), (1e-9, 1), (0.0, 0)] {
        assert_eq!(Usd::from_dollars(dollars), Ok(Usd(nanos)));
        assert_eq!(Usd(nanos).dollars(), dollars);
    }
    assert_eq!(Usd::from_dollars(1e-12), Ok(Usd(0)));
    assert_eq!(Usd::from_dollars(1e300), Usd::from_dollars(1e9));
    assert!(Usd::from_dollars(-0.01).is_err() && Usd::from_dollars(f64::NAN).is_err());
}

#[test]
fn a_time_may_have_any_offset_or_fraction() {
    let utc: Time = "2026-05-15T10:00:00.5Z".parse().unwrap();
    assert_eq!("2026-05-15T12:30:00.500999+02:30".parse(), Ok(utc));
    assert!("9999-12-31T23:59:59Z".parse::<Time>().unwrap() > utc);
    assert!("2026-05-15T10:00:00".parse::<Time>().is_err());
}

#[test]
fn a_window_may_pass_midnight_and_excludes_its_end() {
    let window: Window = "22:00-06:00 UTC".parse().unwrap();
    let contains = |clock| window.contains(format!("2026-05-15T{clock}Z").parse().unwrap());
    assert_eq!(
        ["21:59:59", "22:00:00", "05:59:59", "06:00:00"].map(contains),
        [false, true, true, false]
    );
    for text in [
        "09:00-09:00 UTC",
        "9:00-17:00 UTC",
        "09:00-17:00 CET",
        "09:60-17:00 UTC",
        "24:00-01:00 UTC",
    ] {
        assert!(text.parse::<Window>().is_err(), "{text}");
    }
}

#[test]
fn of_two_equal_pieces_of_a_window_the_earlier_is_kept() {
    let meet = |a: &str, b: &str| {
        a.parse::<Window>().unwrap().meet(b.parse().unwrap()).unwrap().to_string()
    };
    assert_eq!(meet("20:00-08:00 UTC", "06:00-22:00 UTC"), "06:00-08:00 UTC");
    assert_eq!(meet("00:00-24:00 UTC", "20:00-08:00 UTC"), "20:00-08:00 UTC");
}

#[test]
fn clipped_text_is_short_and_cannot_drive_a_terminal() {
    assert_eq!(clip("a\u{1b}[2J\n".into()), "a\u{fffd}[2J\u{fffd}");
    assert_eq!(clip("é".repeat(5000)).chars().count(), 1001);
}
