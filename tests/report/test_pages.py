from cellsift.report import pages

# Worked out with: printf 'a();\nb();\n' | openssl dgst -sha256 -binary | base64
SHA256 = "fUfan4ZAsRzCQPQzb+fvgBr0p4HvMRAMmjUOTwYdIU4="


def test_a_script_checked_out_with_windows_line_ends_has_the_hash_that_a_browser_computes(tmp_path, monkeypatch):
    (tmp_path / "windows_checkout.py").touch()
    (tmp_path / "page.js").write_bytes(b"a();\r\nb();\r\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert pages._script("windows_checkout", "page.js") == ("a();\nb();\n", f"'sha256-{SHA256}'")
