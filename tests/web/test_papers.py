"""The passport's form."""

import tomllib
from datetime import date

from web_helpers import PACK

FORM, SAVE = f"{PACK}/passport", "Save the details"


def saved(shop):
    return tomllib.loads((shop.workspace / "details.toml").read_text(encoding="utf-8"))


def test_every_required_detail_can_be_given_in_the_form(shop):
    tab = shop.open(FORM)
    modes = {own["name"]: own.get("type") for tag, own in tab.tags if tag in ("input", "textarea") and "name" in own}
    typed = {name: "2026-03-03" if modes.get(name) == "date" else "50" for name in modes if "." in name}
    typed = {name: text for name, text in typed.items() if "/1/" not in name} | {
        "maker.country": "IE",
        "maker.language": "",
        "pack.category": "lmt",
        "pack.passport_uri": "https://example.com/{serial}",
        "conformity.markings/0/file": "https://example.com/ce.png",
        "conformity.test_reports": "T-1\r\nT-2",
        "ratings.nominal_voltage_v": "",
        "ratings.min_voltage_v": "12",
        "ratings.max_voltage_v": "16.8",
        "ratings.idle_min_c": "-20",
        "condition.accident_reports": "None",
    }
    assert "No required detail is missing" in tab.press(SAVE, typed).text
    design, own = saved(shop)["designs"]["4s2p NMC 10 Ah"], saved(shop)["packs"]["PACK-00001"]["condition"]
    assert design["conformity"]["test_reports"] == ["T-1", "T-2"]
    assert design["performance"]["power"] == [{"soc_pct": 50, "power_w": 50}]
    assert (own["accident_reports"], own["harmful_events"]) == ([], [{"event": "50", "date": date(2026, 3, 3)}])
    assert "Nothing was changed" in tab.press(SAVE).text
    tab.press(SAVE, {"condition.harmful_events/0/event": "none", "condition.harmful_events/0/date": "", "maker.id": ""})
    assert saved(shop)["packs"]["PACK-00001"]["condition"]["harmful_events"] == []
    assert "1 required detail is" in tab.text and "Nothing was changed" in tab.press(SAVE).text
    printed = shop.open(f"{PACK}/print/passport").text
    assert "Country code IE" in printed and "manufacturer missing" in printed


def test_details_are_refused_beside_their_field_in_its_words(shop):
    wrong = {"lifetime.cycles": "1,000", "maker.country": "Ireland", "performance.power/0/power_w": "500"}
    tab = shop.open(FORM).press(SAVE, wrong | {"maker.city": "Cork"})
    assert tab.refused == ["maker.country", "performance.power/0/soc_pct", "lifetime.cycles"]
    assert tab.fields["maker.city"] == "Cork" and not (shop.workspace / "details.toml").exists()
    tab = shop.open(FORM).press(SAVE, {"ratings.min_voltage_v": "17", "ratings.max_voltage_v": "12"})
    assert "“Lowest voltage of the pack (V)” is not below “Highest" in tab.text and "toml" not in tab.text
    assert "None" not in tab.text
    assert shop.open(FORM).press(SAVE, {"ratings.max_voltage_v": "168"}).refused == ["ratings.max_voltage_v"]


def test_the_form_loses_nothing_of_another_tab_or_a_written_file(shop):
    written = '# ours\n[packs.pack-1.pack]\nmass_kg = 1.5\n[packs.PACK-00007.donors]\n"Van 1.2" = "urn:x"\n'
    (shop.workspace / "details.toml").write_text(written)
    first, second = shop.open(FORM), shop.open(FORM)
    first.press(SAVE, {"maker.name": "First", "maker.city": "Cork", "pack.mass_kg": "2"})
    assert "changed it to 'First' meanwhile" in second.press(SAVE, {"maker.name": "Second"}).text
    second.press(SAVE)
    assert saved(shop) == {
        "maker": {"name": "Second", "city": "Cork"},
        "packs": {"pack-1": {"pack": {"mass_kg": 2}}, "PACK-00007": {"donors": {"Van 1.2": "urn:x"}}},
    }
    assert [path.read_text() for path in shop.workspace.glob("details-*.toml")] == [written]
