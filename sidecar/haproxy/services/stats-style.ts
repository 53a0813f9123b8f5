// The stats page's style sheet.
export const STYLE = `
:root { color-scheme: light dark; --page: #f4f5f7; --card: #fff; --text: #1b2230; --dim: #626c7d;
  --line: #e0e3e9; --link: #2456c9; --good: #13753f; --warn: #8f5c00; --bad: #c02929; }
@media (prefers-color-scheme: dark) {
  :root { --page: #11141a; --card: #1a1f28; --text: #e3e7ee; --dim: #96a0b1;
    --line: #2b323f; --link: #86adff; --good: #5bd08d; --warn: #e9b64e; --bad: #ff8585; }
}
body { margin: 0 auto; padding: 24px; max-width: 1400px; background: var(--page); color: var(--text);
  font: 14px/1.45 system-ui, sans-serif; }
h1 { margin: 0; font-size: 22px; }
h2 { margin: 0 0 6px; font-size: 16px; }
small, header p, thead th, .zero { color: var(--dim); font-weight: 400; }
header p { margin: 2px 0; }
a { color: var(--link); text-decoration: none; }
a:hover { text-decoration: underline; }
nav { display: flex; flex-wrap: wrap; gap: 8px 18px; align-items: center; margin: 14px 0; }
nav form { margin-right: auto; }
section, .result { margin: 14px 0; padding: 14px 16px; overflow-x: auto; background: var(--card);
  border: 1px solid var(--line); border-radius: 10px; }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 6px 8px; text-align: right; white-space: nowrap; }
thead th { font-size: 12px; }
tbody tr { border-top: 1px solid var(--line); }
tbody th { font-weight: 500; }
th small { display: block; }
tr > :nth-child(-n + 2) { text-align: left; }
tr > :first-child { width: 170px; padding-left: 0; }
tr > :nth-child(2) { width: 100px; }
.total > * { font-weight: 650; }
.state { padding: 2px 9px; border-radius: 10px; font-size: 12px; font-weight: 600;
  background: color-mix(in srgb, currentColor 13%, transparent); }
.good { color: var(--good); } .warn { color: var(--warn); } .bad { color: var(--bad); } .idle { color: var(--dim); }
input, select, button { font: inherit; color: inherit; }
input[type='search'], select, button { padding: 5px 10px; background: var(--card);
  border: 1px solid var(--line); border-radius: 6px; }
input[type='checkbox'] { margin: 0 8px 0 0; vertical-align: -2px; }
button { cursor: pointer; }
.actions { margin: 10px 0 0; }
`;
