//! The source keeps the floors that `docs/architecture.md` lists, and its modules import each other in no circle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// The parts of a module's or an item's path, from the crate's root.
type Name = Vec<String>;

/// What each file names in this crate, by the file's module. Comments and unit tests do not count.
struct Imports(BTreeMap<Name, Vec<Name>>);

impl Imports {
    fn of_this_crate() -> Self {
        let mut imports = Self(BTreeMap::new());
        imports.add_folder(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[]);
        imports
    }

    fn add_folder(&mut self, folder: &Path, module: &[String]) {
        for path in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            let inner = [module, &[path.file_stem().unwrap().to_string_lossy().into()]].concat();
            match path.file_name().unwrap().to_str().unwrap() {
                _ if path.is_dir() => self.add_folder(&path, &inner),
                "main.rs" | "tests.rs" | "testing.rs" => {}
                "lib.rs" | "mod.rs" => self.add(module, &std::fs::read_to_string(&path).unwrap()),
                file if file.ends_with(".rs") => self.add(&inner, &std::fs::read_to_string(&path).unwrap()),
                _ => {}
            }
        }
    }

    fn add(&mut self, module: &[String], source: &str) {
        let source = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let code: String = source.lines().flat_map(|line| [line.split("//").next().unwrap(), "\n"]).collect();
        let starts = ["crate::", "super::", "self::"].into_iter().flat_map(|root| code.match_indices(root));
        let starts =
            starts.filter(|(at, _)| !code[..*at].ends_with(|last: char| last == ':' || last.is_alphanumeric()));
        let mut names = Vec::new();
        for (at, _) in starts {
            read_paths(&code[at..], module.to_vec(), &mut names);
        }
        self.0.insert(module.to_vec(), names);
    }

    /// The module that defines an item, past any that export it again.
    fn home(&self, item: &[String]) -> Name {
        let depth = (0..=item.len()).rfind(|&depth| self.0.contains_key(&item[..depth])).unwrap();
        let module = &item[..depth];
        let is_source =
            |name: &&Name| name.len() > depth + 1 && name.starts_with(module) && name.last() == item.get(depth);
        self.0[module].iter().find(is_source).map_or_else(|| module.to_vec(), |source| self.home(source))
    }

    /// (importer, imported) for modules side by side in one folder, where a subfolder stands for all that it holds.
    /// A folder's `mod.rs` and the files under it are one module, and may use each other.
    fn between_neighbours(&self) -> BTreeSet<(Name, Name)> {
        let pairs = self.0.iter().flat_map(|(module, names)| names.iter().map(move |name| (module, self.home(name))));
        let neighbours = pairs.filter_map(|(from, to)| {
            let fork = from.iter().zip(&to).position(|(from, to)| from != to)?;
            Some((from[..=fork].to_vec(), to[..=fork].to_vec()))
        });
        neighbours.collect()
    }

    /// The imports from whose end others lead back to their start.
    fn in_circles(&self) -> Vec<String> {
        let imports = self.between_neighbours();
        let leads_back = |(start, next): &&(Name, Name)| {
            let (mut seen, mut open) = (BTreeSet::new(), vec![next]);
            while let Some(module) = open.pop() {
                open.extend(imports.iter().filter(|(from, to)| from == module && seen.insert(to)).map(|(_, to)| to));
            }
            seen.contains(start)
        };
        imports.iter().filter(leads_back).map(describe).collect()
    }

    /// The imports that go to a higher floor. The floors are listed from the top.
    fn upward(&self, floors: &[Vec<&str>]) -> Vec<String> {
        let floor = |module: &Name| {
            let found = floors.iter().position(|floor| floor.contains(&module[0].as_str()));
            found.unwrap_or_else(|| panic!("docs/architecture.md gives `{}` no floor", module[0]))
        };
        self.between_neighbours().iter().filter(|(from, to)| floor(to) < floor(from)).map(describe).collect()
    }
}

fn describe((from, to): &(Name, Name)) -> String {
    format!("{} uses {}", from.join("::"), to.join("::"))
}

/// Reads `a::b::{c, d::e}` from the start of `text` into whole names, and returns what follows it.
fn read_paths<'a>(text: &'a str, mut name: Name, names: &mut Vec<Name>) -> &'a str {
    let text = text.trim_start();
    if text.starts_with('{') {
        let mut rest = text;
        while !rest.starts_with('}') {
            rest = read_paths(&rest[1..], name.clone(), names);
            rest = &rest[rest.find([',', '}']).unwrap()..];
        }
        return &rest[1..];
    }
    let (part, rest) = text.split_at(text.find(|next: char| next != '_' && !next.is_alphanumeric()).unwrap());
    match part {
        "crate" => name.clear(),
        "super" => name.truncate(name.len() - 1),
        "self" | "" => {}
        _ => name.push(part.into()),
    }
    match rest.strip_prefix("::") {
        Some(rest) => read_paths(rest, name, names),
        None => {
            names.push(name);
            rest
        }
    }
}

/// The names in the first column of the table of floors.
fn floors() -> Vec<Vec<&'static str>> {
    let section = include_str!("../../docs/architecture.md").split("\n## ").find(|text| text.starts_with("Floors"));
    let cells = section.unwrap().lines().filter_map(|line| line.strip_prefix("| `")?.split('|').next());
    let bare = |name: &'static str| name.trim_end_matches(".rs").trim_end_matches('/');
    cells.map(|cell| cell.split('`').step_by(2).map(bare).collect()).collect()
}

#[test]
fn no_import_goes_up_a_floor() {
    assert_eq!(Imports::of_this_crate().upward(&floors()), [""; 0]);
}

#[test]
fn no_imports_form_a_circle() {
    assert_eq!(Imports::of_this_crate().in_circles(), [""; 0]);
}

#[test]
fn contracts_import_no_model() {
    let imports = Imports::of_this_crate().between_neighbours();
    let of_contracts = imports.iter().filter(|(from, _)| from == &["contracts"]);
    assert_eq!(Vec::from_iter(of_contracts.map(|(_, to)| to.join("::"))), ["graph", "invalid", "market", "stop"]);
}

#[test]
fn both_faults_are_noticed_through_groups_and_exports() {
    let mut imports = Imports(BTreeMap::new());
    imports.add(&[], "pub use self::high::Kind;");
    imports.add(&["high".into()], "use super::{low::{self, a}, other::b};");
    imports.add(&["low".into()], "fn a() { crate::Kind::new() } // crate::other::b");
    imports.add(&["other".into()], "");
    assert_eq!(imports.in_circles(), ["high uses low", "low uses high"]);
    assert_eq!(imports.upward(&[vec!["high", "other"], vec!["low"]]), ["low uses high"]);
}
