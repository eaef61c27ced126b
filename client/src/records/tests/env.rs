use super::*;

#[test]
fn a_file_is_known_by_its_name_or_its_lines() {
    let file = "# hosts\nHOSTS=a,b\n\nexport PORT = 80 # http\nEMPTY=\n";
    for name in [".env", "app.env", ".env.local", "app.env.gz", "env.example", ""] {
        for file in [file.into(), format!("\u{feff}{}", file.replace('\n', "\r\n"))] {
            assert_eq!(named(name, file), "HOSTS=a,b|PORT=80|EMPTY=");
        }
    }
    let long = format!("PEM=\"{}\"\n", "x\n".repeat(300));
    assert_eq!(plain(&long), long.replace('"', "").strip_suffix('\n').unwrap());
    assert_eq!(named(".env.csv", "a,1\n"), "a=1");
}

#[test]
fn lines_that_may_be_keys_are_put_to_the_user() {
    assert_says(plain("host=a,b\n"), "--format env");
    assert_stops(plain("A=1\nB=2\noops\n"), 3, "not NAME=value");
    assert_eq!(read_as(Format::Env, "host=a,b\n"), "host=a,b");
    assert_eq!(plain("YQ==\nYWI=\n/p?q=1\n"), "YQ==|YWI=|/p?q=1");
    assert_eq!(plain("YQ==,1\nYWI=,2\n"), "YQ===1|YWI==2");
    for keys in ["MFRGG===\nMZXW6YQ=\nME======\n", "ID=1\nID=2\n", "year=2020/a\nyear=2021/b\n"] {
        assert_eq!(plain(keys), keys.trim_end().replace('\n', "|"));
    }
    assert_eq!(plain("A=1\tx\nB=2\ty\n"), "A=1=x|B=2=y");
    assert!(!named("a.properties", "C=\"q\"\n").contains("--format env"));
}

#[test]
fn quotes_and_comments_are_understood() {
    for (written, value) in [
        ("a b # c", "a b"),
        ("#fff", "#fff"),
        (" # c", ""),
        ("x=y#z", "x=y#z"),
        (r"C:\new", r"C:\new"),
        (r#"' a\n"${B}" # ' # c"#, r#" a\n"${B}" # "#),
        (r#""a\n\"b\" \\ \d \${C}""#, "a\n\"b\" \\ \\d ${C}"),
        ("\"a\r\n\r\n# b\"", "a\n\n# b"),
        ("'a\\'", "a\\"),
        ("pa$word", "pa$word"),
        ("\"$2b$10$N9qo8uLO\"", "$2b$10$N9qo8uLO"),
    ] {
        assert_eq!(named(".env", format!("A={written}\nB=2")), format!("A={value}|B=2"));
    }
}

#[test]
fn a_variable_is_never_replaced() {
    for value in ["${HOME}/x", "$HOME", "$(pwd)", "`pwd`"] {
        assert_stops(named(".env", format!("A=\"{value}\"")), 1, "--keep-variables");
        assert_eq!(read(format!("A={value}"), |s| s.keep_variables = true), format!("A={value}"));
    }
}

#[test]
fn a_bad_line_is_named_but_not_shown() {
    for (line, cause) in [
        ("secret", "not NAME=value"),
        ("B=\"secret\nC=3", "never closed"),
        ("B=secret; export B", "several"),
        ("export B=secret C=3", "several"),
        ("B='x'secret", "closing quote"),
        ("B=secret\\\nC=3", "backslash"),
    ] {
        let outcome = named(".env", format!("A='1\n1'\n{line}\n"));
        assert!(!outcome.contains("secret"), "{outcome}");
        assert_stops(outcome, 3, cause);
    }
}
