//! XML from strangers, read in one pass into a small tree.
//!
//! No document type is read, so no entity is expanded and nothing is fetched. A document that breaks off
//! keeps the elements before the break, and reading goes on past a wrong end tag, because a location among the
//! sound elements can still route a call.

use std::borrow::Cow;
use std::ops::Range;

use encoding_rs::{Encoding, UTF_8};
use quick_xml::NsReader;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesEnd, BytesRef, BytesStart, Event};
use quick_xml::name::ResolveResult;

use crate::{encoding, text};

/// Elements may nest this deep.
pub const MAX_DEPTH: usize = 32;
const MAX_ATTRIBUTES: usize = 64;
const MAX_NAMESPACE: usize = 256;

/// Escapes text for content or a quoted attribute, and drops the characters that XML forbids.
pub fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '&' => escaped.push_str("&amp;"),
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '"' => escaped.push_str("&quot;"),
            '\'' => escaped.push_str("&apos;"),
            '\0'..='\u{8}' | '\u{b}' | '\u{c}' | '\u{e}'..='\u{1f}' | '\u{fffe}' | '\u{ffff}' => {}
            _ => escaped.push(c),
        }
    }
    escaped
}

/// Decodes a document by its byte-order mark, else MIME's `charset`, else its declaration (RFC 7303).
pub fn decode<'a>(bytes: &'a [u8], charset: Option<&str>) -> Cow<'a, str> {
    if let Some((encoding, rest)) = encoding::marked(bytes) {
        return encoding.decode_without_bom_handling(rest).0;
    }
    let declared = || {
        let head = bytes.trim_ascii_start().strip_prefix(b"<?xml")?;
        let head = &head[..head.iter().take(200).position(|byte| *byte == b'>')?];
        let rest = &head[memchr::memmem::find(head, b"encoding")?..];
        Encoding::for_label(rest.split(|byte| matches!(byte, b'"' | b'\'')).nth(1)?)
    };
    let labelled = [charset.and_then(|label| Encoding::for_label(label.as_bytes())), declared(), Some(UTF_8)];
    // `output_encoding` turns a false claim of UTF-16, which has no zero bytes here, into UTF-8.
    let mut readings = labelled.into_iter().flatten().map(Encoding::output_encoding);
    readings
        .find_map(|encoding| encoding.decode_without_bom_handling_and_without_replacement(bytes))
        .or_else(|| encoding::decode(bytes).ok().map(|(text, _)| text))
        .unwrap_or_else(|| String::from_utf8_lossy(bytes))
}

/// An element. Names are local names, without a prefix.
#[derive(Debug, Default)]
pub struct Element {
    /// The local name.
    pub name: String,
    /// The namespace; empty if there is none or the prefix was never declared.
    pub namespace: String,
    /// The child elements.
    pub children: Vec<Element>,
    /// Whether the end tag was read.
    pub closed: bool,
    /// Where it lies in the document.
    pub span: Range<usize>,
    attributes: Vec<(String, String)>,
    text: String,
}

impl Element {
    /// The element's own text, trimmed.
    pub fn text(&self) -> &str {
        self.text.trim()
    }

    /// The value of an attribute, trimmed.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(key, _)| key == name).map(|(_, value)| value.trim())
    }

    /// Whether this is the element's name, in any letter case.
    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    /// The children of this name.
    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Self> {
        self.children.iter().filter(move |child| child.is(name))
    }

    /// The first child of this name.
    pub fn child(&self, name: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.is(name))
    }

    /// This element and all below it, in document order.
    pub fn descendants(&self) -> impl Iterator<Item = &Self> {
        let mut pending = vec![self];
        std::iter::from_fn(move || pending.pop().inspect(|next| pending.extend(next.children.iter().rev())))
    }
}

/// What could be read of a document.
#[derive(Debug)]
pub struct Document {
    /// The root element.
    pub root: Element,
    /// Why the document is not well-formed, if it isn't.
    pub flaw: Option<String>,
}

impl Document {
    /// Reads as much as there is. An error means that nothing of it can be used.
    pub fn salvage(text: &str) -> Result<Self, String> {
        let mut tree = Tree::default();
        tree.flaw = tree.read(text)?.or(tree.flaw.take());
        while let Some((unfinished, _)) = tree.open.pop() {
            tree.attach(unfinished);
        }
        let flaw = tree.flaw.map(|flaw| format!("the XML is not well-formed: {}", text::excerpt(&flaw)));
        match tree.root {
            Some(root) => Ok(Self { root, flaw }),
            None => Err(flaw.unwrap_or_else(|| "there is no XML element".into())),
        }
    }

    /// The root of a well-formed document.
    pub fn parse(text: &str) -> Result<Element, String> {
        let document = Self::salvage(text)?;
        document.flaw.map_or(Ok(document.root), Err)
    }
}

#[derive(Default)]
struct Tree {
    /// With their names as written.
    open: Vec<(Element, Vec<u8>)>,
    root: Option<Element>,
    flaw: Option<String>,
}

impl Tree {
    /// Returns the break at which reading stopped, if any. An error refuses the whole document.
    fn read(&mut self, text: &str) -> Result<Option<String>, String> {
        let mut reader = NsReader::from_str(text);
        reader.config_mut().expand_empty_elements = true;
        // A bare ampersand in a name must not hide the coordinates after it.
        reader.config_mut().allow_dangling_amp = true;
        reader.config_mut().check_end_names = false;
        loop {
            let start = reader.buffer_position() as usize;
            let (namespace, event) = match reader.read_resolved_event() {
                Ok(read) => read,
                Err(error) => return Ok(Some(error.to_string())),
            };
            match event {
                Event::Start(_) if self.root.is_some() => return Ok(Some("it has a second root".into())),
                Event::Start(tag) => self.start(&tag, &namespace, start)?,
                Event::End(tag) => self.end(&tag, reader.buffer_position() as usize),
                Event::Text(content) => {
                    if content.contains(&b'&') || (self.open.is_empty() && !content.trim_ascii().is_empty()) {
                        self.flaw.get_or_insert_with(|| "stray text".into());
                    }
                    self.push_text(&String::from_utf8_lossy(&content));
                }
                Event::CData(content) => self.push_text(&String::from_utf8_lossy(&content)),
                Event::GeneralRef(reference) => self.push_reference(&reference),
                Event::DocType(_) => return Err("XML with a document type is refused".into()),
                Event::Eof => return Ok(self.open.last().map(|_| "it ends inside an element".into())),
                _ => {}
            }
        }
    }

    fn start(&mut self, tag: &BytesStart<'_>, space: &ResolveResult<'_>, at: usize) -> Result<(), String> {
        let string = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        if self.open.len() == MAX_DEPTH {
            return Err(format!("XML nested more than {MAX_DEPTH} deep is refused"));
        }
        let mut element =
            Element { name: string(tag.local_name().as_ref()), span: at..at, ..Element::default() };
        match space {
            ResolveResult::Bound(name) if name.0.len() <= MAX_NAMESPACE => element.namespace = string(name.0),
            ResolveResult::Unknown(prefix) => {
                self.flaw = Some(format!("undeclared prefix {}", string(prefix)))
            }
            _ => {}
        }
        if tag.attributes().nth(MAX_ATTRIBUTES).is_some() {
            return Err(format!("XML with over {MAX_ATTRIBUTES} attributes in a tag is refused"));
        }
        for attribute in tag.attributes() {
            if let Ok(attribute) = attribute
                && let Ok(value) = attribute.unescape_value()
            {
                element.attributes.push((string(attribute.key.local_name().as_ref()), value.into_owned()));
            } else {
                self.flaw = Some(format!("a bad attribute of {}", element.name));
            }
        }
        self.open.push((element, tag.name().as_ref().to_vec()));
        Ok(())
    }

    /// Closes the innermost element of that name, in any letter case. Those inside it are left unfinished.
    fn end(&mut self, tag: &BytesEnd<'_>, at: usize) {
        let name = String::from_utf8_lossy(tag.local_name().into_inner());
        if self.open.last().is_none_or(|(_, written)| written != tag.name().as_ref()) {
            self.flaw.get_or_insert_with(|| format!("the end tag {name} matches no start tag"));
        }
        let named = self.open.iter().rposition(|(element, _)| element.is(&name));
        // An unknown name is a misspelling if it follows text, and otherwise a stray.
        let has_only_text = |element: &Element| element.children.is_empty() && !element.text().is_empty();
        let misspelt = self.open.last().filter(|(last, _)| has_only_text(last)).map(|_| self.open.len() - 1);
        let Some(depth) = named.or(misspelt) else { return };
        while self.open.len() > depth
            && let Some((mut element, _)) = self.open.pop()
        {
            (element.closed, element.span.end) = (named == Some(self.open.len()), at);
            self.attach(element);
        }
    }

    fn attach(&mut self, element: Element) {
        match self.open.last_mut() {
            Some((parent, _)) => parent.children.push(element),
            None => self.root = Some(element),
        }
    }

    fn push_text(&mut self, text: &str) {
        if let Some((element, _)) = self.open.last_mut() {
            element.text.push_str(text);
        }
    }

    fn push_reference(&mut self, reference: &BytesRef<'_>) {
        let name = String::from_utf8_lossy(reference);
        match (reference.resolve_char_ref(), resolve_xml_entity(&name)) {
            (Ok(Some(c)), _) => self.push_text(c.encode_utf8(&mut [0; 4])),
            (_, Some(text)) => self.push_text(text),
            _ => {
                self.push_text(&format!("&{name};"));
                self.flaw = Some(format!("unknown entity {name}"));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_and_names_survive_prefixes_comments_and_references() {
        let text = "<p:a xmlns:p='n' k=' &lt; '><p:b>1 <!-- x -->&amp;&#x41;<![CDATA[<]]></p:b><c/></p:a>";
        let root = Document::parse(text).unwrap();
        assert_eq!((root.namespace.as_str(), root.attribute("k")), ("n", Some("<")));
        assert_eq!(root.child("b").unwrap().text(), "1 &A<");
        assert_eq!(&text[root.child("c").unwrap().span.clone()], "<c/>");
    }

    #[test]
    fn a_broken_document_keeps_what_was_whole() {
        let document = Document::salvage("<a><b>AT&T</b><c>35.6 13").unwrap();
        let closed: Vec<_> =
            document.root.children.iter().map(|child| (child.text(), child.closed)).collect();
        assert_eq!(closed, [("AT&T", true), ("35.6 13", false)]);
        for broken in [
            "<a>",
            "<a></b>",
            "<a></A>",
            "<a></b></a>",
            "<a/></a></a>",
            "<a/><a/>",
            "<x:a/>",
            "<a>&x;</a>",
            "<a b=1/>",
            "x<a/>",
            "",
        ] {
            assert!(Document::parse(broken).is_err(), "{broken}");
        }
    }

    #[test]
    fn entities_and_deep_nesting_are_refused_whole() {
        let attributes: String = (0..100).map(|n| format!(" a{n}=''")).collect();
        for hostile in
            ["<!DOCTYPE a [<!ENTITY x 'y'>]><a>&x;</a>", &"<a>".repeat(100_000), &format!("<a{attributes}/>")]
        {
            assert!(Document::salvage(hostile).unwrap_err().ends_with("refused"));
        }
    }

    #[test]
    fn the_declared_encoding_is_used_unless_it_is_false() {
        let document = |label: &str| format!("<?xml version='1.0' encoding='{label}'?><a>Łódź</a>");
        let latin2 = document("ISO-8859-2");
        assert_eq!(decode(&encoding_rs::ISO_8859_2.encode(&latin2).0, None), latin2);
        assert_eq!(decode(document("UTF-16").as_bytes(), None), document("UTF-16"));
        assert_eq!(decode(b"<a>\xa3</a>", Some("iso-8859-2")), "<a>Ł</a>");
    }
}
