//! The parser of expressions, by precedence climbing. It knows nothing of columns.

use std::iter::Peekable;

use super::expression::{Comparison, Function};
use super::fault::{AS_A_WHOLE, Fault, fault};
use super::lexer::{Token, continues_a_word, starts_a_word, tokenise};
use crate::data::{Rule, RuleKind};
use crate::error::Error;

const MAX_DEPTH: usize = 32;
const KEYWORDS: [&str; 6] = ["and", "or", "not", "in", "true", "false"];
const FUNCTIONS: [(&str, Function); 6] = [
    ("log", Function::Log),
    ("exp", Function::Exp),
    ("sqrt", Function::Sqrt),
    ("abs", Function::Abs),
    ("min", Function::Min),
    ("max", Function::Max),
];

/// A node of an expression's syntax tree, with its position in the text.
#[derive(Clone)]
pub(super) struct SyntaxTree {
    /// The character at which the node is written, counted from 1.
    pub(super) at: usize,
    pub(super) node: Node,
}

#[derive(Clone)]
pub(super) enum Node {
    Number(f64),
    Truth(bool),
    Label(String),
    Name(String),
    Apply(Function, Vec<SyntaxTree>),
    Compare(Comparison, Box<[SyntaxTree; 2]>),
    All(Vec<SyntaxTree>),
    Any(Vec<SyntaxTree>),
    Not(Box<SyntaxTree>),
}

/// How tightly an operator binds, the loosest first.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Precedence {
    Lowest,
    Or,
    And,
    Comparison,
    Sum,
    Product,
    Power,
}

#[derive(Clone, Copy)]
enum Operator {
    Or,
    And,
    In,
    NotIn,
    Compare(Comparison),
    Apply(Function),
}

fn operator(token: &Token) -> Option<(Operator, Precedence)> {
    let compare = |comparison| (Operator::Compare(comparison), Precedence::Comparison);
    let text = match token {
        Token::Sign(sign) => (*sign).into(),
        Token::Word(word) => word.to_lowercase(),
        _ => return None,
    };
    Some(match &*text {
        "or" => (Operator::Or, Precedence::Or),
        "and" => (Operator::And, Precedence::And),
        "in" => (Operator::In, Precedence::Comparison),
        "not" => (Operator::NotIn, Precedence::Comparison),
        "==" => compare(Comparison::Equal),
        "!=" => compare(Comparison::Unequal),
        "<" => compare(Comparison::Less),
        "<=" => compare(Comparison::AtMost),
        ">" => compare(Comparison::Greater),
        ">=" => compare(Comparison::AtLeast),
        "+" => (Operator::Apply(Function::Add), Precedence::Sum),
        "-" => (Operator::Apply(Function::Subtract), Precedence::Sum),
        "*" => (Operator::Apply(Function::Multiply), Precedence::Product),
        "/" => (Operator::Apply(Function::Divide), Precedence::Product),
        "^" => (Operator::Apply(Function::Power), Precedence::Power),
        _ => return None,
    })
}

struct Parser {
    tokens: Peekable<std::vec::IntoIter<(usize, Token)>>,
    depth: usize,
}

impl Parser {
    /// Consumes the next token. [`Token::End`] is never used up.
    fn next(&mut self) -> (usize, Token) {
        let consumed = self.tokens.next_if(|(_, token)| *token != Token::End);
        consumed.or_else(|| self.tokens.peek().cloned()).unwrap_or((1, Token::End))
    }

    /// Consumes `sign` if it comes next, and returns whether it did.
    fn accept(&mut self, sign: &'static str) -> bool {
        self.tokens.next_if(|(_, token)| *token == Token::Sign(sign)).is_some()
    }

    fn expect(&mut self, wanted: Token, what: &str) -> Result<(), Fault> {
        match self.next() {
            (_, token) if token == wanted => Ok(()),
            (at, Token::Word(_)) => {
                fault(at, format!("{what} is expected here; put a name that has spaces in `backticks`"))
            }
            (at, _) => fault(at, format!("{what} is expected here")),
        }
    }

    /// Parses expressions that are separated by commas, up to the sign `end`.
    fn list(&mut self, end: &'static str) -> Result<Vec<SyntaxTree>, Fault> {
        let mut items = vec![self.tighter_than(Precedence::Lowest)?];
        while self.accept(",") {
            items.push(self.tighter_than(Precedence::Lowest)?);
        }
        self.expect(Token::Sign(end), &format!("a comma or {end}")).map(|()| items)
    }

    fn call(&mut self, at: usize, name: &str) -> Result<Node, Fault> {
        let Some(&(_, function)) = FUNCTIONS.iter().find(|(known, _)| *known == name) else {
            let known = FUNCTIONS.map(|(known, _)| known).join(", ");
            return fault(at, format!("there is no function {name:?}; use one of {known}"));
        };
        match (function, self.list(")")?) {
            (Function::Min | Function::Max, arguments) if arguments.len() < 2 => {
                fault(at, format!("{name} takes two numbers or more"))
            }
            (_, arguments) if arguments.len() == 1 || matches!(function, Function::Min | Function::Max) => {
                Ok(Node::Apply(function, arguments))
            }
            _ => fault(at, format!("{name} takes one number")),
        }
    }

    fn operand(&mut self) -> Result<SyntaxTree, Fault> {
        let (at, token) = self.next();
        let node = match token {
            Token::Number(number) => Node::Number(number),
            Token::Label(label) => Node::Label(label),
            Token::Name(name) => Node::Name(name),
            Token::Word(word) if word == "not" => Node::Not(self.tighter_than(Precedence::And)?.into()),
            Token::Word(word) if word == "true" || word == "false" => Node::Truth(word == "true"),
            Token::Word(word) if self.accept("(") => self.call(at, &word)?,
            Token::Word(word) if !KEYWORDS.contains(&&*word) => Node::Name(word),
            Token::Sign("-") => match self.tighter_than(Precedence::Product)? {
                SyntaxTree { node: Node::Number(number), .. } => Node::Number(-number),
                operand => Node::Apply(Function::Negate, vec![operand]),
            },
            Token::Sign("(") => {
                let inner = self.tighter_than(Precedence::Lowest)?;
                return self.expect(Token::Sign(")"), "an operator or )").map(|()| inner);
            }
            _ => return fault(at, "a column, a number or a 'label' is expected here"),
        };
        Ok(SyntaxTree { at, node })
    }

    /// Parses the list after `in`, as a comparison of `column` with each of its members.
    fn membership(&mut self, column: SyntaxTree) -> Result<Node, Fault> {
        if !matches!(column.node, Node::Name(_)) {
            return fault(column.at, "`in` needs a column before it");
        }
        self.expect(Token::Sign("["), "a list in [ ]")?;
        let equal = |member: SyntaxTree| SyntaxTree {
            at: member.at,
            node: Node::Compare(Comparison::Equal, [column.clone(), member].into()),
        };
        Ok(Node::Any(self.list("]")?.into_iter().map(equal).collect()))
    }

    fn infix(
        &mut self,
        left: SyntaxTree,
        operator: Operator,
        precedence: Precedence,
    ) -> Result<SyntaxTree, Fault> {
        let (at, _) = self.next();
        let node = match operator {
            Operator::Or => Node::Any(vec![left, self.tighter_than(precedence)?]),
            Operator::And => Node::All(vec![left, self.tighter_than(precedence)?]),
            Operator::In => self.membership(left)?,
            Operator::NotIn => {
                self.expect(Token::Word("in".into()), "`in`")?;
                Node::Not(SyntaxTree { at, node: self.membership(left)? }.into())
            }
            Operator::Compare(comparison) => {
                Node::Compare(comparison, [left, self.tighter_than(precedence)?].into())
            }
            // Powers group from the right.
            Operator::Apply(Function::Power) => {
                Node::Apply(Function::Power, vec![left, self.tighter_than(Precedence::Product)?])
            }
            Operator::Apply(function) => Node::Apply(function, vec![left, self.tighter_than(precedence)?]),
        };
        Ok(SyntaxTree { at, node })
    }

    /// Parses an expression whose operators all bind more tightly than `least`.
    fn tighter_than(&mut self, least: Precedence) -> Result<SyntaxTree, Fault> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return fault(
                self.next().0,
                "the expression is nested too deeply; split it among several columns",
            );
        }
        let (mut left, mut last) = (self.operand()?, Precedence::Lowest);
        while let Some((next, precedence)) = self.tokens.peek().and_then(|(_, token)| operator(token))
            && precedence > least
        {
            if [last, precedence] == [Precedence::Comparison; 2] {
                return fault(self.next().0, "comparisons cannot be chained; join them with `and`");
            }
            (left, last) = (self.infix(left, next, precedence)?, precedence);
        }
        self.depth -= 1;
        Ok(left)
    }
}

impl SyntaxTree {
    pub(super) fn parse(text: &str) -> Result<Self, Fault> {
        let mut parser = Parser { tokens: tokenise(text)?.into_iter().peekable(), depth: 0 };
        let syntax = parser.tighter_than(Precedence::Lowest)?;
        parser.expect(Token::End, "an operator").map(|()| syntax)
    }

    /// Parses a rule's text. A bound becomes a comparison of its two columns.
    pub(super) fn of_rule(rule: &Rule) -> Result<Self, Error> {
        let comparison = match rule.kind {
            RuleKind::Applies | RuleKind::Derived => {
                return Self::parse(&rule.text).map_err(|fault| fault.error(rule, &rule.text));
            }
            RuleKind::AtLeast => Comparison::AtLeast,
            RuleKind::AtMost => Comparison::AtMost,
        };
        let sides =
            [&rule.column, &rule.text].map(|name| Self { at: AS_A_WHOLE, node: Node::Name(name.clone()) });
        Ok(Self { at: AS_A_WHOLE, node: Node::Compare(comparison, sides.into()) })
    }

    /// Appends to `found` the columns that the expression names.
    pub(super) fn names<'s>(&'s self, found: &mut Vec<&'s str>) {
        match &self.node {
            Node::Number(_) | Node::Truth(_) | Node::Label(_) => {}
            Node::Name(name) => found.push(name),
            Node::Apply(_, parts) | Node::All(parts) | Node::Any(parts) => {
                parts.iter().for_each(|part| part.names(found))
            }
            Node::Compare(_, sides) => sides.iter().for_each(|side| side.names(found)),
            Node::Not(inner) => inner.names(found),
        }
    }
}

/// A column's name as an expression must write it.
pub(super) fn written_name(name: &str) -> String {
    let is_bare = name.starts_with(starts_a_word) && name.chars().all(continues_a_word);
    if is_bare && !KEYWORDS.contains(&name) { name.into() } else { format!("`{}`", name.replace('`', "``")) }
}

/// A category's label as an expression must write it.
pub(super) fn written_label(label: &str) -> String {
    format!("'{}'", label.replace('\'', "''"))
}
