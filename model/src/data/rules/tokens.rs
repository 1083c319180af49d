//! An expression's text, cut into words and signs.

use std::iter::Peekable;
use std::str::Chars;

/// These bound the time and the stack that an expression can take.
const MOST_CHARACTERS: usize = 20_000;
pub(super) const MOST_TOKENS: usize = 1000;
/// The longer first, so that `<=` is not read as `<`.
const SIGNS: [&str; 16] =
    ["==", "!=", "<=", ">=", "<", ">", "+", "-", "*", "/", "^", "(", ")", "[", "]", ","];

/// The place of a fault that lies at no one character.
pub(super) const AS_A_WHOLE: usize = 0;

/// What is wrong with an expression, and at which character, counted from 1.
#[derive(Debug)]
pub(super) struct Fault {
    pub(super) at: usize,
    pub(super) problem: String,
}

pub(super) fn fault<T>(at: usize, problem: impl Into<String>) -> Result<T, Fault> {
    Err(Fault { at, problem: problem.into() })
}

#[derive(Clone, PartialEq)]
pub(super) enum Token {
    Number(f64),
    Label(String),
    /// A column, a function or a keyword.
    Word(String),
    /// A column in backticks.
    Name(String),
    Sign(&'static str),
    End,
}

pub(super) fn starts_a_word(letter: char) -> bool {
    letter.is_alphabetic() || letter == '_'
}

pub(super) fn continues_a_word(letter: char) -> bool {
    letter.is_alphanumeric() || matches!(letter, '_' | '.')
}

struct Cursor<'t> {
    rest: Peekable<Chars<'t>>,
    at: usize,
}

impl Cursor<'_> {
    fn next_if(&mut self, is_wanted: impl FnOnce(char) -> bool) -> Option<char> {
        self.rest.next_if(|&letter| is_wanted(letter)).inspect(|_| self.at += 1)
    }

    fn run(&mut self, is_wanted: impl Fn(char) -> bool) -> String {
        std::iter::from_fn(|| self.next_if(&is_wanted)).collect()
    }

    fn takes(&mut self, sign: &str) -> bool {
        let is_next = self.rest.clone().take(sign.len()).eq(sign.chars());
        is_next && sign.chars().all(|_| self.next_if(|_| true).is_some())
    }

    /// Within it, the `quote` is written twice.
    fn quoted(&mut self, quote: char) -> Result<String, Fault> {
        let (start, mut parts) = (self.at, Vec::new());
        while self.next_if(|letter| letter == quote).is_some() {
            parts.push(self.run(|letter| letter != quote));
            if self.next_if(|_| true).is_none() {
                return fault(start, format!("this {quote} is never closed; add another"));
            }
        }
        Ok(parts.join(&quote.to_string()))
    }

    fn number(&mut self) -> Result<f64, Fault> {
        let (start, mut text) = (self.at, self.run(continues_a_word));
        if text.ends_with(['e', 'E']) {
            text.extend(self.next_if(|letter| matches!(letter, '+' | '-')));
            text += &self.run(continues_a_word);
        }
        let problem = || format!("{text} is no number; if it is a column, put it in `backticks`");
        text.parse()
            .ok()
            .filter(|number: &f64| number.is_finite())
            .map_or_else(|| fault(start, problem()), Ok)
    }

    fn token(&mut self) -> Result<Token, Fault> {
        let Some(&first) = self.rest.peek() else { return Ok(Token::End) };
        if let Some(sign) = SIGNS.into_iter().find(|sign| self.takes(sign)) {
            return Ok(Token::Sign(sign));
        }
        let remedy = match first {
            '\'' | '"' => return self.quoted(first).map(Token::Label),
            '`' => return self.quoted(first).map(Token::Name),
            '0'..='9' | '.' => return self.number().map(Token::Number),
            _ if starts_a_word(first) => return Ok(Token::Word(self.run(continues_a_word))),
            '=' => "write ==",
            '&' => "write `and`",
            '|' => "write `or`",
            '!' => "write `not`",
            _ => "if it is part of a column's name, put that in `backticks`",
        };
        fault(self.at, format!("{first:?} means nothing here; {remedy}"))
    }
}

/// Each with its place. The last is [`Token::End`].
pub(super) fn tokens(text: &str) -> Result<Vec<(usize, Token)>, Fault> {
    let (mut cursor, mut all) = (Cursor { rest: text.chars().peekable(), at: 1 }, Vec::new());
    while !matches!(all.last(), Some((_, Token::End))) {
        cursor.run(char::is_whitespace);
        if all.len() > MOST_TOKENS || cursor.at > MOST_CHARACTERS {
            return fault(cursor.at, "the expression is too long; split it among several columns");
        }
        all.push((cursor.at, cursor.token()?));
    }
    Ok(all)
}
