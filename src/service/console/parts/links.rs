//! Links and buttons.

use maud::{Markup, html};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

/// Users' text as one part of an address.
pub fn encode(text: &str) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    utf8_percent_encode(text, RESERVED).to_string()
}

pub fn link(to: impl AsRef<str>, label: &str) -> Markup {
    html! { a href=(to.as_ref()) { (label) } }
}

/// The identifier goes in the query, where a browser does not take ".." for a folder.
pub fn animal_link(subject: &str, id: &str) -> Markup {
    link(format!("{subject}/animal?id={}", encode(id)), id)
}

pub fn back_to(subject: &str) -> Markup {
    let kind = if subject.starts_with("/releases") {
        "release"
    } else {
        "evaluation"
    };
    html! { p { a href=(subject) { "← The " (kind) } } }
}

pub fn download(path: &str, table: &str, label: &str) -> Markup {
    html! { a.button.quiet href={ "/download" (path) "/" (table) } download { "↓ " (label) } }
}

/// A button that asks before it posts.
pub fn risky(action: &str, label: &str, question: &str) -> Markup {
    html! {
        form.inline method="post" action=(action) data-confirm=(question) {
            button.danger { (label) }
        }
    }
}

/// The same for what is not harmful.
pub fn deliberate(action: &str, label: &str, question: &str) -> Markup {
    html! {
        form.inline method="post" action=(action) data-confirm=(question) { button { (label) } }
    }
}

pub fn delete(path: &str, question: &str) -> Markup {
    risky(&format!("/delete{path}"), "Delete", question)
}

pub fn command(text: &str) -> Markup {
    html! { details { summary { "The same with curl" } pre tabindex="0" { code { (text) } } } }
}
