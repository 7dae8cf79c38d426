//! Timings, memory, targets and Markdown tables.

use std::fmt::{self, Display};
use std::time::Instant;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

/// How long `work` took, in seconds.
pub fn time<T>(work: impl FnOnce() -> Result<T>) -> Result<f64> {
    let started = Instant::now();
    work().map(|_| started.elapsed().as_secs_f64())
}

/// In seconds. Shown as `median / p99`.
#[derive(Clone, Default)]
pub struct Timings(pub Vec<f64>);

impl Timings {
    /// By nearest rank.
    pub fn percentile(&self, percent: usize) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[(sorted.len() * percent).div_ceil(100) - 1]
    }

    pub fn median(&self) -> f64 {
        self.percentile(50)
    }

    pub fn mean(&self) -> f64 {
        self.0.iter().sum::<f64>() / self.0.len() as f64
    }
}

impl Display for Timings {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} / {}", duration(self.median()), duration(self.percentile(99)))
    }
}

/// In bytes.
#[derive(Serialize, Deserialize)]
pub struct Memory {
    pub resident: u64,
    pub peak: u64,
}

impl Memory {
    pub fn of(process: u32) -> Result<Self> {
        let status = std::fs::read_to_string(format!("/proc/{process}/status")).context("the benchmark needs Linux")?;
        let bytes = |field| Some(status.split_once(field)?.1.split_whitespace().next()?.parse::<u64>().ok()? << 10);
        let (resident, peak) = bytes("VmRSS:").zip(bytes("VmHWM:")).context("the kernel tells no resident size")?;
        Ok(Self { resident, peak })
    }
}

fn three_digits(number: f64) -> String {
    let decimals = usize::from(number < 100.0) + usize::from(number < 10.0);
    format!("{number:.decimals$}")
}

pub fn duration(seconds: f64) -> String {
    match seconds {
        ..1e-3 => format!("{} µs", three_digits(seconds * 1e6)),
        ..1.0 => format!("{} ms", three_digits(seconds * 1e3)),
        _ => format!("{} s", three_digits(seconds)),
    }
}

pub fn mebibytes(bytes: u64) -> String {
    format!("{} MiB", three_digits(bytes as f64 / f64::from(1 << 20)))
}

pub fn times(ratio: f64) -> String {
    format!("{}×", three_digits(ratio))
}

pub fn verdict(is_met: bool) -> &'static str {
    if is_met { "met" } else { "**missed**" }
}

/// The cells for the ratio, the target and the result.
pub fn at_least(ratio: f64, target: f64) -> String {
    format!("{} | ≥ {target}× | {}", times(ratio), verdict(ratio >= target))
}

/// The cells for the ratio, the target and the result.
pub fn at_most(ratio: f64, target: f64) -> String {
    format!("{} | ≤ {target}× | {}", times(ratio), verdict(ratio <= target))
}

/// Prints each row as it comes, and nothing if none does.
pub struct Table {
    head: Option<String>,
}

impl Table {
    /// Here and in rows, ` | ` separates the cells.
    pub fn new(caption: &str, columns: &str) -> Self {
        let rule = "| --- ".repeat(columns.split(" | ").count());
        Self { head: Some(format!("{caption}\n\n| {columns} |\n{rule}|")) }
    }

    pub fn row(&mut self, cells: String) {
        if let Some(head) = self.head.take() {
            println!("{head}");
        }
        println!("| {cells} |");
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        if self.head.is_none() {
            println!();
        }
    }
}
