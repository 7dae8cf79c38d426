//! Results, and how two of them are compared.

use retegraph_engine::{Database, Error, Map};

use crate::cell::Cell;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Table {
    pub columns: Vec<String>,
    pub rows: Vec<Vec<Cell>>,
}

/// Which orders count in a comparison.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Orders {
    pub of_rows: bool,
    pub in_lists: bool,
}

pub type Answer = Result<Table, Error>;

pub fn ask(db: &Database, query: &str, parameters: &Map) -> Answer {
    let mut result = db.run(query, parameters.clone())?;
    let values = result.by_ref().collect::<Result<Vec<_>, _>>()?;
    Ok(Table {
        columns: result.columns().map(String::from).collect(),
        rows: values.iter().map(|row| row.iter().map(|value| Cell::of(value, &result)).collect()).collect(),
    })
}

/// Runs a statement that must succeed.
pub fn run(db: &Database, query: &str) -> Result<Table, String> {
    ask(db, query, &Map::default()).map_err(|error| format!("{query}\nfailed: {error}"))
}

impl Table {
    /// From a Gherkin table, whose first row names the columns.
    pub fn parse(table: &[Vec<String>]) -> Self {
        let rows = table[1..].iter().map(|row| row.iter().map(|text| Cell::parse(text)).collect());
        Self { columns: table[0].clone(), rows: rows.collect() }
    }

    pub fn equals(&self, other: &Self, orders: Orders) -> bool {
        self.normalized(orders) == other.normalized(orders)
    }

    fn normalized(&self, orders: Orders) -> Self {
        let mut table = self.clone();
        if !orders.in_lists {
            table.rows.iter_mut().flatten().for_each(Cell::sort_lists);
        }
        if !orders.of_rows {
            table.rows.sort();
        }
        table
    }
}
