//! The screen for an incident.

use anyhow::Result;
use console::style;
use transactors::admin::{IndexStage, Status};

use crate::output::{Cell, Output, Row, json_object};

pub fn show(status: &Status, output: &mut Output) -> Result<()> {
    let text = |text: &str| Cell::Text(text.into());
    let types = status
        .types
        .iter()
        .map(|of| [("type", text(&of.name)), ("transactors", Cell::Number(of.transactors))]);
    let indexes = status.indexes.iter().map(|index| {
        [
            ("type", text(&index.type_name)),
            ("index", text(&index.name)),
            ("stage", text(stage(index.stage))),
            ("last_key", index.last_key.as_deref().map_or(Cell::Empty, text)),
        ]
    });
    let backlogs = status.backlogs.iter().map(|backlog| {
        [
            ("kind", text(backlog.kind.name())),
            ("name", Cell::optional(&backlog.name)),
            ("size", Cell::Number(backlog.size)),
            ("oldest", Cell::Time(backlog.oldest)),
        ]
    });
    let recipients = status.recipients.iter().map(|recipient| {
        [
            ("kind", text(recipient.backlog.kind.name())),
            ("type", text(&recipient.backlog.name)),
            ("key", text(&recipient.key)),
            ("size", Cell::Number(recipient.backlog.size)),
            ("oldest", Cell::Time(recipient.backlog.oldest)),
            ("error", recipient.error.clone().map_or(Cell::Empty, Cell::Error)),
        ]
    });
    let errors = status.errors.iter().map(|error| {
        [
            ("count", Cell::Number(error.backlog.size)),
            ("kind", text(error.backlog.kind.name())),
            ("name", text(&error.backlog.name)),
            ("method", Cell::optional(&error.method)),
            ("oldest", Cell::Time(error.backlog.oldest)),
            ("error", Cell::Error(error.error.clone())),
        ]
    });
    if output.is_json {
        return output.line(&json_object(&[
            ("format", Cell::Number(status.format.into())),
            ("types", json_list(types)),
            ("indexes", json_list(indexes)),
            ("backlogs", json_list(backlogs)),
            ("recipients", json_list(recipients)),
            ("errors", json_list(errors)),
        ]));
    }
    output.line(&format!("Format {}.", status.format))?;
    section(output, "Transactors", types)?;
    section(output, "Indexes", indexes)?;
    section(output, "Backlogs", backlogs)?;
    section(output, "Waiting longest", recipients)?;
    section(output, "Commonest errors", errors)?;
    if status.backlogs.is_empty() {
        output.line("\nNothing is waiting.")?;
    }
    Ok(())
}

fn stage(stage: IndexStage) -> &'static str {
    match stage {
        IndexStage::Building => "building",
        IndexStage::Stuck => "stuck",
        IndexStage::Built => "built",
        _ => "unknown",
    }
}

fn json_list<const N: usize>(rows: impl Iterator<Item = Row<N>>) -> Cell {
    Cell::Json(format!("[{}]", Vec::from_iter(rows.map(|row| json_object(&row))).join(",")))
}

fn section<const N: usize>(
    output: &mut Output,
    title: &str,
    rows: impl Iterator<Item = Row<N>>,
) -> Result<()> {
    let rows = Vec::from_iter(rows);
    if !rows.is_empty() {
        output.line(&format!("\n{}", style(title).cyan().bold()))?;
    }
    output.rows(&rows)
}
