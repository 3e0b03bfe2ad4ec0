// Reads numbers with a decimal point or comma. What could mean two things is refused, and never guessed at.

const PLAIN = /^[-+]?(\d+([.,]\d+)?|[.,]\d+)$/, MAYBE_THOUSANDS = /^[-+]?[1-9]\d{0,2}[.,]\d{3}$/;
const tidy = (text) => text.trim().replace(/^[−–]/, "-");
const markOf = (text) => text.match(/[.,]/)?.[0];

// Gives it as text with a point, so that money stays exact. Beyond `most`, 1.250 cannot have meant 1250.
export function decimal(typed, most = Infinity, knownMark = undefined) {
  const text = tidy(typed), whole = text.replace(/[.,]/, "");
  if (!PLAIN.test(text)) throw new RangeError(`“${text.slice(0, 30)}” is not a number such as 1234.5 or 1234,5, with nothing between thousands`);
  if (MAYBE_THOUSANDS.test(text) && Math.abs(whole) <= most && markOf(text) !== knownMark) {
    throw new RangeError(`“${text}” can be read in two ways; write ${whole} or ${text}0`);
  }
  return text.replace("+", "").replace(",", ".").replace(/^(-?)\./, "$10.");
}

function cellsOf(text) {
  const lines = text.split(/\r?\n/).map((line) => line.trim().replace(/;$/, ""));
  if (lines.length > 1) {
    if (lines.some((line) => /[\t;]/.test(line))) throw new RangeError("has more than one column; paste only the values");
    return lines;
  }
  if (/[\t;]/.test(lines[0])) return lines[0].split(/[\t;]/);
  if (/, /.test(text)) return text.split(/, +/);
  if (/\d\s\d{3}(?!\d)/.test(text)) throw new RangeError("a space may stand between thousands here; put each value on its own line, or ; between them");
  return text.split(/\s+/);
}

// A column or a row, as a spreadsheet copies it. A gap is refused, since it would shift all that follows.
export function series(typed, most = Infinity) {
  const cells = cellsOf(typed.replace(/^ +|\s+$/g, "")).map(tidy);
  const marks = new Set(cells.filter((cell) => PLAIN.test(cell) && !MAYBE_THOUSANDS.test(cell)).map(markOf).filter(Boolean));
  return cells.map((cell, index) => {
    try {
      if (!cell) throw new RangeError("is empty");
      return Number(decimal(cell, most, marks.size === 1 ? [...marks][0] : undefined));
    } catch (error) {
      throw new RangeError(`value ${index + 1} ${error.message}`);
    }
  });
}
