//! The lexer, which cuts an expression's text into tokens.

use std::iter::Peekable;
use std::str::Chars;

use super::fault::{Fault, fault};

/// The limits on characters and tokens bound the time and the stack that an expression can take.
const MAX_CHARACTERS: usize = 20_000;
pub(super) const MAX_TOKENS: usize = 1000;
/// The operators and punctuation. The longer come first, so that `<=` is not read as `<`.
const SIGNS: [&str; 16] =
    ["==", "!=", "<=", ">=", "<", ">", "+", "-", "*", "/", "^", "(", ")", "[", "]", ","];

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

struct Lexer<'t> {
    rest: Peekable<Chars<'t>>,
    /// The position of the next character, counted from 1.
    at: usize,
}

impl Lexer<'_> {
    fn next_if(&mut self, is_wanted: impl FnOnce(char) -> bool) -> Option<char> {
        self.rest.next_if(|&letter| is_wanted(letter)).inspect(|_| self.at += 1)
    }

    fn take_while(&mut self, is_wanted: impl Fn(char) -> bool) -> String {
        std::iter::from_fn(|| self.next_if(&is_wanted)).collect()
    }

    /// Consumes `sign` if it comes next, and returns whether it did.
    fn accept(&mut self, sign: &str) -> bool {
        let is_next = self.rest.clone().take(sign.len()).eq(sign.chars());
        is_next && sign.chars().all(|_| self.next_if(|_| true).is_some())
    }

    /// Reads a text between two `quote`s, within which that character is written twice.
    fn quoted(&mut self, quote: char) -> Result<String, Fault> {
        let (start, mut parts) = (self.at, Vec::new());
        while self.next_if(|letter| letter == quote).is_some() {
            parts.push(self.take_while(|letter| letter != quote));
            if self.next_if(|_| true).is_none() {
                return fault(start, format!("this {quote} is never closed; add another"));
            }
        }
        Ok(parts.join(&quote.to_string()))
    }

    fn number(&mut self) -> Result<f64, Fault> {
        let (start, mut text) = (self.at, self.take_while(continues_a_word));
        if text.ends_with(['e', 'E']) {
            text.extend(self.next_if(|letter| matches!(letter, '+' | '-')));
            text += &self.take_while(continues_a_word);
        }
        let problem = || format!("{text} is no number; if it is a column, put it in `backticks`");
        text.parse()
            .ok()
            .filter(|number: &f64| number.is_finite())
            .map_or_else(|| fault(start, problem()), Ok)
    }

    fn token(&mut self) -> Result<Token, Fault> {
        let Some(&first) = self.rest.peek() else { return Ok(Token::End) };
        if let Some(sign) = SIGNS.into_iter().find(|sign| self.accept(sign)) {
            return Ok(Token::Sign(sign));
        }
        let remedy = match first {
            '\'' | '"' => return self.quoted(first).map(Token::Label),
            '`' => return self.quoted(first).map(Token::Name),
            '0'..='9' | '.' => return self.number().map(Token::Number),
            _ if starts_a_word(first) => return Ok(Token::Word(self.take_while(continues_a_word))),
            '=' => "write ==",
            '&' => "write `and`",
            '|' => "write `or`",
            '!' => "write `not`",
            _ => "if it is part of a column's name, put that in `backticks`",
        };
        fault(self.at, format!("{first:?} means nothing here; {remedy}"))
    }
}

/// The tokens of `text`, each with its position. The last is [`Token::End`].
pub(super) fn tokenise(text: &str) -> Result<Vec<(usize, Token)>, Fault> {
    let (mut lexer, mut tokens) = (Lexer { rest: text.chars().peekable(), at: 1 }, Vec::new());
    while !matches!(tokens.last(), Some((_, Token::End))) {
        lexer.take_while(char::is_whitespace);
        if tokens.len() > MAX_TOKENS || lexer.at > MAX_CHARACTERS {
            return fault(lexer.at, "the expression is too long; split it among several columns");
        }
        tokens.push((lexer.at, lexer.token()?));
    }
    Ok(tokens)
}
