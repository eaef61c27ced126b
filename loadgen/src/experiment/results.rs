//! One study's measurements, and their CSV file: a line for each value measured.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::studies::STUDIES;
use super::study::{Mode, Size, Study};

const COLUMNS: [&str; 9] =
    ["mode", "structure", "parameter", "setting", "run", "measure", "value", "size", "machine"];
/// Beyond any real measurement, and well within what an axis can show.
const LARGEST_VALUE: f64 = 1e15;

#[derive(Debug, PartialEq)]
pub struct ResultRow {
    pub mode: Mode,
    pub structure: String,
    pub parameter: String,
    pub setting: u64,
    pub run: u32,
    pub measure: String,
    pub value: f64,
}

#[derive(Debug, PartialEq)]
pub struct Results {
    pub size: Size,
    pub machine: String,
    pub rows: Vec<ResultRow>,
}

impl Results {
    /// The number of cores, with which the machine's description starts unless someone has edited
    /// it.
    pub fn cores(&self) -> Option<u64> {
        self.machine.split_once(" core")?.0.parse().ok().filter(|&cores| cores > 0)
    }
    pub fn save(&self, folder: &Path, study: &Study) -> Result<()> {
        replace_file(&path(folder, study), &self.to_csv()?)
    }

    /// The results of each study that has some in the folder.
    pub fn load_all(folder: &Path) -> Result<Vec<(&'static Study, Results)>> {
        let mut all = Vec::new();
        for study in STUDIES {
            let path = path(folder, study);
            let results = match fs::read(&path) {
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                Err(error) => Err(error.into()),
                Ok(bytes) => Results::from_csv(&bytes),
            };
            all.push((study, results.with_context(|| format!("cannot read {}", path.display()))?));
        }
        Ok(all)
    }

    fn to_csv(&self) -> Result<Vec<u8>> {
        let mut writer = csv::Writer::from_writer(Vec::new());
        writer.write_record(COLUMNS)?;
        for row in &self.rows {
            writer.write_record([
                row.mode.name(),
                &row.structure,
                &row.parameter,
                &row.setting.to_string(),
                &row.run.to_string(),
                &row.measure,
                &((row.value * 1e4).round() / 1e4).to_string(),
                self.size.name(),
                &self.machine,
            ])?;
        }
        Ok(writer.into_inner()?)
    }

    fn from_csv(bytes: &[u8]) -> Result<Results> {
        let mut reader = csv::Reader::from_reader(bytes);
        ensure!(reader.headers()? == COLUMNS[..], "its columns are not {}", COLUMNS.join(","));
        let records = reader.records().collect::<Result<Vec<_>, _>>()?;
        let first = records.first().context("it holds no measurements")?;
        let (size, machine) = (&first[7], &first[8]);
        let row = |(record, line): (&csv::StringRecord, u64)| {
            let same = &record[7] == size && &record[8] == machine;
            ensure!(same, "line {line} is of another size or machine than line 2");
            read_row(record).with_context(|| format!("line {line}"))
        };
        let rows = records.iter().zip(2..).map(row).collect::<Result<_>>()?;
        let known = Size::ALL.into_iter().find(|known| known.name() == size);
        let size = known.with_context(|| format!("{size:?} is not a size"))?;
        Ok(Results { size, machine: machine.into(), rows })
    }
}

/// The reader has made sure that the record is as long as the header.
fn read_row(record: &csv::StringRecord) -> Result<ResultRow> {
    let wrong = |column: usize| format!("{:?} is not a {}", &record[column], COLUMNS[column]);
    let mode = Mode::ALL.into_iter().find(|mode| mode.name() == &record[0]);
    let value = record[6].parse().ok().filter(|value| (0.0..=LARGEST_VALUE).contains(value));
    Ok(ResultRow {
        mode: mode.with_context(|| wrong(0))?,
        structure: record[1].into(),
        parameter: record[2].into(),
        setting: record[3].parse().ok().with_context(|| wrong(3))?,
        run: record[4].parse().ok().with_context(|| wrong(4))?,
        measure: record[5].into(),
        value: value.with_context(|| wrong(6))?,
    })
}

fn path(folder: &Path, study: &Study) -> PathBuf {
    folder.join(format!("{}.csv", study.name))
}

/// Leaves the old file whole until the new one is.
pub fn replace_file(path: &Path, bytes: &[u8]) -> Result<()> {
    let draft = path.with_added_extension("part");
    let written = fs::write(&draft, bytes).and_then(|()| fs::rename(&draft, path));
    written
        .inspect_err(|_| drop(fs::remove_file(&draft)))
        .with_context(|| format!("cannot write {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINE: &str = "sockets,lazy-list,threads,4,1,milliseconds,12.5,full,\"2 cores, 8 GiB\"\n";

    fn file(lines: &str) -> Vec<u8> {
        format!("{}\n{lines}", COLUMNS.join(",")).into()
    }

    #[test]
    fn what_is_read_is_written_back_the_same() {
        let results = Results::from_csv(&file(LINE)).unwrap();
        assert_eq!((results.rows[0].setting, results.rows[0].value), (4, 12.5));
        assert_eq!(results.machine, "2 cores, 8 GiB");
        assert_eq!(results.to_csv().unwrap(), file(LINE));
    }

    #[test]
    fn the_cores_are_read_from_the_description_of_the_machine() {
        let cores = |machine| Results { size: Size::Full, machine, rows: Vec::new() }.cores();
        let here = std::thread::available_parallelism().unwrap().get() as u64;
        assert_eq!(cores(crate::host::describe()), Some(here));
        assert_eq!(["my laptop", "0 cores"].map(String::from).map(cores), [None, None]);
    }

    #[test]
    fn a_damaged_file_is_refused_with_the_cause() {
        for (lines, cause) in [
            (String::new(), "no measurements"),
            ("sockets,lazy-list\n".into(), "2 fields"),
            (LINE.replace("12.5", "NaN"), "line 2: \"NaN\" is not a value"),
            (LINE.replace("12.5", "-1"), "line 2: \"-1\" is not a value"),
            (LINE.replace("sockets", "post"), "line 2: \"post\" is not a mode"),
            (LINE.replace("full", "huge"), "\"huge\" is not a size"),
            (LINE.to_owned() + &LINE.replace("full", "quick"), "line 3 is of another size"),
        ] {
            let error = format!("{:#}", Results::from_csv(&file(&lines)).unwrap_err());
            assert!(error.contains(cause), "{error}");
        }
    }
}
