//! The grammar of expressions, by precedence climbing. It knows nothing of columns.

use std::iter::Peekable;

use super::expression::{Comparison, Function};
use super::tokens::{Fault, Token, continues_a_word, fault, starts_a_word, tokens};

const DEEPEST: usize = 32;
const KEYWORDS: [&str; 6] = ["and", "or", "not", "in", "true", "false"];
const FUNCTIONS: [(&str, Function); 6] = [
    ("log", Function::Log),
    ("exp", Function::Exp),
    ("sqrt", Function::Sqrt),
    ("abs", Function::Abs),
    ("min", Function::Min),
    ("max", Function::Max),
];

#[derive(Clone)]
pub(super) struct Syntax {
    /// The character at which it is written.
    pub(super) at: usize,
    pub(super) node: Node,
}

#[derive(Clone)]
pub(super) enum Node {
    Number(f64),
    Truth(bool),
    Label(String),
    Name(String),
    Apply(Function, Vec<Syntax>),
    Compare(Comparison, Box<[Syntax; 2]>),
    All(Vec<Syntax>),
    Any(Vec<Syntax>),
    Not(Box<Syntax>),
}

/// How tightly an operator binds, the loosest first.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Binding {
    Nothing,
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

fn operator(token: &Token) -> Option<(Operator, Binding)> {
    let compare = |comparison| (Operator::Compare(comparison), Binding::Comparison);
    let text = match token {
        Token::Sign(sign) => (*sign).into(),
        Token::Word(word) => word.to_lowercase(),
        _ => return None,
    };
    Some(match &*text {
        "or" => (Operator::Or, Binding::Or),
        "and" => (Operator::And, Binding::And),
        "in" => (Operator::In, Binding::Comparison),
        "not" => (Operator::NotIn, Binding::Comparison),
        "==" => compare(Comparison::Equal),
        "!=" => compare(Comparison::Unequal),
        "<" => compare(Comparison::Less),
        "<=" => compare(Comparison::AtMost),
        ">" => compare(Comparison::Greater),
        ">=" => compare(Comparison::AtLeast),
        "+" => (Operator::Apply(Function::Add), Binding::Sum),
        "-" => (Operator::Apply(Function::Subtract), Binding::Sum),
        "*" => (Operator::Apply(Function::Multiply), Binding::Product),
        "/" => (Operator::Apply(Function::Divide), Binding::Product),
        "^" => (Operator::Apply(Function::Power), Binding::Power),
        _ => return None,
    })
}

struct Parser {
    tokens: Peekable<std::vec::IntoIter<(usize, Token)>>,
    depth: usize,
}

impl Parser {
    fn next(&mut self) -> (usize, Token) {
        let own = self.tokens.next_if(|own| own.1 != Token::End);
        own.or_else(|| self.tokens.peek().cloned()).unwrap_or((1, Token::End))
    }

    fn takes(&mut self, sign: &'static str) -> bool {
        self.tokens.next_if(|own| own.1 == Token::Sign(sign)).is_some()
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

    fn list(&mut self, end: &'static str) -> Result<Vec<Syntax>, Fault> {
        let mut items = vec![self.tighter_than(Binding::Nothing)?];
        while self.takes(",") {
            items.push(self.tighter_than(Binding::Nothing)?);
        }
        self.expect(Token::Sign(end), &format!("a comma or {end}")).map(|()| items)
    }

    fn call(&mut self, at: usize, name: &str) -> Result<Node, Fault> {
        let Some(&(_, function)) = FUNCTIONS.iter().find(|own| own.0 == name) else {
            let known = FUNCTIONS.map(|own| own.0).join(", ");
            return fault(at, format!("there is no function {name:?}; use one of {known}"));
        };
        match (function, self.list(")")?) {
            (Function::Min | Function::Max, all) if all.len() < 2 => {
                fault(at, format!("{name} takes two numbers or more"))
            }
            (_, all) if all.len() == 1 || matches!(function, Function::Min | Function::Max) => {
                Ok(Node::Apply(function, all))
            }
            _ => fault(at, format!("{name} takes one number")),
        }
    }

    fn operand(&mut self) -> Result<Syntax, Fault> {
        let (at, token) = self.next();
        let node = match token {
            Token::Number(number) => Node::Number(number),
            Token::Label(label) => Node::Label(label),
            Token::Name(name) => Node::Name(name),
            Token::Word(word) if word == "not" => Node::Not(self.tighter_than(Binding::And)?.into()),
            Token::Word(word) if word == "true" || word == "false" => Node::Truth(word == "true"),
            Token::Word(word) if self.takes("(") => self.call(at, &word)?,
            Token::Word(word) if !KEYWORDS.contains(&&*word) => Node::Name(word),
            Token::Sign("-") => match self.tighter_than(Binding::Product)? {
                Syntax { node: Node::Number(number), .. } => Node::Number(-number),
                operand => Node::Apply(Function::Negate, vec![operand]),
            },
            Token::Sign("(") => {
                let inner = self.tighter_than(Binding::Nothing)?;
                return self.expect(Token::Sign(")"), "an operator or )").map(|()| inner);
            }
            _ => return fault(at, "a column, a number or a 'label' is expected here"),
        };
        Ok(Syntax { at, node })
    }

    fn membership(&mut self, column: Syntax) -> Result<Node, Fault> {
        if !matches!(column.node, Node::Name(_)) {
            return fault(column.at, "`in` needs a column before it");
        }
        self.expect(Token::Sign("["), "a list in [ ]")?;
        let equal = |item: Syntax| Syntax {
            at: item.at,
            node: Node::Compare(Comparison::Equal, [column.clone(), item].into()),
        };
        Ok(Node::Any(self.list("]")?.into_iter().map(equal).collect()))
    }

    fn infix(&mut self, left: Syntax, (operator, binding): (Operator, Binding)) -> Result<Syntax, Fault> {
        let (at, _) = self.next();
        let node = match operator {
            Operator::Or => Node::Any(vec![left, self.tighter_than(binding)?]),
            Operator::And => Node::All(vec![left, self.tighter_than(binding)?]),
            Operator::In => self.membership(left)?,
            Operator::NotIn => {
                self.expect(Token::Word("in".into()), "`in`")?;
                Node::Not(Syntax { at, node: self.membership(left)? }.into())
            }
            Operator::Compare(comparison) => {
                Node::Compare(comparison, [left, self.tighter_than(binding)?].into())
            }
            // Powers group from the right.
            Operator::Apply(Function::Power) => {
                Node::Apply(Function::Power, vec![left, self.tighter_than(Binding::Product)?])
            }
            Operator::Apply(function) => Node::Apply(function, vec![left, self.tighter_than(binding)?]),
        };
        Ok(Syntax { at, node })
    }

    fn tighter_than(&mut self, least: Binding) -> Result<Syntax, Fault> {
        self.depth += 1;
        if self.depth > DEEPEST {
            return fault(
                self.next().0,
                "the expression is nested too deeply; split it among several columns",
            );
        }
        let (mut left, mut last) = (self.operand()?, Binding::Nothing);
        while let Some(next) = self.tokens.peek().and_then(|own| operator(&own.1)).filter(|own| own.1 > least)
        {
            if [last, next.1] == [Binding::Comparison; 2] {
                return fault(self.next().0, "comparisons cannot be chained; join them with `and`");
            }
            (left, last) = (self.infix(left, next)?, next.1);
        }
        self.depth -= 1;
        Ok(left)
    }
}

impl Syntax {
    pub(super) fn parse(text: &str) -> Result<Self, Fault> {
        let mut parser = Parser { tokens: tokens(text)?.into_iter().peekable(), depth: 0 };
        let syntax = parser.tighter_than(Binding::Nothing)?;
        parser.expect(Token::End, "an operator").map(|()| syntax)
    }

    /// The columns that it names.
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

pub(super) fn written_label(label: &str) -> String {
    format!("'{}'", label.replace('\'', "''"))
}
