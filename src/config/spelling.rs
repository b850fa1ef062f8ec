//! The ways to spell the name of a field.

/// Whether `given` is the field `name`, whatever its case and whatever stands between its words.
pub(super) fn is_spelling_of(given: &str, name: &str) -> bool {
    fn letters(text: &str) -> impl Iterator<Item = char> {
        let kept = text.chars().filter(|c| !matches!(c, '_' | '-' | ' '));
        kept.map(|c| c.to_ascii_lowercase())
    }
    letters(given).eq(letters(name))
}

/// A field's name in each of the common conventions, since `#[serde(flatten)]` hands a struct only
/// the keys that it lists.
pub(super) fn common_spellings(name: &str) -> Vec<String> {
    let capitalize = |word: &str| word[..1].to_ascii_uppercase() + &word[1..];
    let pascal: String = name.split('_').map(capitalize).collect();
    let kebab = name.replace('_', "-");
    let mut spellings = vec![
        name.to_ascii_uppercase(),
        kebab.to_ascii_uppercase(),
        name[..1].to_owned() + &pascal[1..],
        pascal,
        kebab,
    ];
    spellings.retain(|spelling| spelling != name);
    spellings.dedup();
    spellings
}
