/** The page's style sheet. A tone's class sets `--tone`, and whatever is inside it takes its colour from that. */

const THEME = `
:root {
  color-scheme: light dark;
  --page: #f4f3ee; --card: #fff; --line: #e2e0d8; --ink: #1b2422; --soft: #5c6764;
  --good: #0d7a5a; --busy: #1c66c9; --warning: #9a5b00; --bad: #c22f2f; --key: #6b3fc9;
  --mono: ui-monospace, 'SF Mono', Menlo, Consolas, 'DejaVu Sans Mono', monospace;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #0f1413; --card: #171e1d; --line: #2a3432; --ink: #e7ecea; --soft: #98a5a1;
    --good: #45c79c; --busy: #6cb0ff; --warning: #f0b34e; --bad: #ff7d75; --key: #bb9dff;
  }
}
.plain { --tone: var(--soft); }
.good { --tone: var(--good); }
.busy { --tone: var(--busy); }
.warning { --tone: var(--warning); }
.bad { --tone: var(--bad); }
`;

const LAYOUT = `
* { box-sizing: border-box; }
body {
  max-width: 1440px; margin: 0 auto; padding: 16px 24px 24px; background: var(--page); color: var(--ink);
  font: 14px/1.45 system-ui, -apple-system, 'Segoe UI', sans-serif; font-variant-numeric: tabular-nums;
}
h1, h2, p, dl, dd, ol, ul { margin: 0; padding: 0; }
:focus-visible { outline: 2px solid var(--key); outline-offset: 2px; }
header { display: flex; flex-wrap: wrap; align-items: center; justify-content: space-between; gap: 6px 24px; margin-bottom: 14px; }
h1 { display: flex; align-items: center; gap: 10px; font-size: 21px; letter-spacing: -0.02em; }
h2 { font-size: 15px; white-space: nowrap; }
#facts { display: flex; flex-wrap: wrap; gap: 2px 22px; font-size: 13px; }
#facts div { display: flex; align-items: baseline; gap: 7px; }
dt { color: var(--soft); }
dd { font-family: var(--mono); font-weight: 600; }
main {
  display: grid; gap: 14px; align-items: start;
  grid-template: 'verdict verdict' auto 'ring key' auto 'ring nodes' auto 'feed nodes' 1fr / minmax(0, 5fr) minmax(0, 6fr);
}
main:not(:has(#nodes tr:nth-child(8))) {
  align-items: stretch;
  grid-template: 'verdict verdict' auto 'ring key' auto 'ring nodes' 1fr 'feed feed' auto / minmax(0, 5fr) minmax(0, 6fr);
}
section { background: var(--card); border: 1px solid var(--line); border-radius: 12px; overflow: hidden; }
.ring-card { grid-area: ring; display: grid; grid-template-rows: 1fr auto; align-items: center; }
.key-card { grid-area: key; container-type: inline-size; }
.nodes-card { grid-area: nodes; container-type: inline-size; }
.feed-card { grid-area: feed; }
.heading { display: flex; align-items: center; justify-content: space-between; gap: 16px; padding: 10px 16px; min-height: 48px; }
#verdict { grid-area: verdict; }
#verdict p, .alarm {
  padding: 11px 16px; border-radius: 12px; overflow-wrap: anywhere;
  background: color-mix(in srgb, var(--tone) 10%, var(--card));
  border: 1px solid color-mix(in srgb, var(--tone) 35%, var(--card));
}
#verdict p { display: flex; flex-wrap: wrap; align-items: baseline; gap: 2px 16px; }
#verdict strong { font-size: 17px; color: var(--tone); }
.alarm { --tone: var(--bad); margin-bottom: 14px; }
section .alarm { margin: 0 16px 12px; padding: 8px 12px; border-radius: 8px; }
#notice:empty, body:not([data-offline]) #offline { display: none; }
[data-offline] main, .stale { filter: grayscale(1); opacity: 0.6; }
@media (max-width: 1040px) {
  body { padding: 12px; }
  main { display: flex; flex-direction: column; }
  main > * { width: 100%; }
}
`;

const CONTROLS = `
input, button { font: inherit; color: inherit; border: 1px solid color-mix(in srgb, var(--soft) 55%, var(--card)); border-radius: 7px; }
input { flex: 1; min-width: 0; padding: 6px 10px; background: var(--page); font-family: var(--mono); }
input:focus-visible { outline-offset: -1px; }
input::placeholder { color: var(--soft); font-family: system-ui, sans-serif; }
button { padding: 3px 10px; background: var(--card); font-size: 12.5px; cursor: pointer; white-space: nowrap; }
button + button { margin-left: 6px; }
button:hover { border-color: var(--ink); }
button.kill:hover { border-color: var(--bad); color: var(--bad); }
button[aria-disabled='true'], button[aria-busy='true'] { opacity: 0.4; pointer-events: none; }
`;

const TABLES = `
table { width: 100%; border-collapse: collapse; font-size: 13px; }
th, td { padding: 5px 8px; text-align: left; white-space: nowrap; border-top: 1px solid var(--line); }
tr > :first-child { padding-left: 16px; }
tr > :last-child { padding-right: 16px; }
thead th { color: var(--soft); font-size: 11.5px; font-weight: 400; }
tbody :is(.id, .address, .replica-key), q, code, time { font-family: var(--mono); }
tbody .id { font-weight: 600; }
td.address, td.replica-key { color: var(--soft); font-size: 12px; }
td.address { width: 100%; max-width: 0; overflow: hidden; text-overflow: ellipsis; }
.replicas, .actions, .version, .amount { text-align: right; }
.databases { border-top: 1px solid var(--line); }
#databases:empty, .databases:has(+ :empty) { display: none; }
#databases { border-top: 0; }
tbody .database { width: 100%; max-width: 0; overflow: hidden; text-overflow: ellipsis; font: 600 13px var(--mono); unicode-bidi: isolate; }
tr.warning .quota { color: var(--tone); font-weight: 600; }
#nodes tbody tr:not(.ready) { background: color-mix(in srgb, var(--tone) 7%, var(--card)); }
/* Room for progress, so that a Kill button does not move under the pointer when a node starts to recover. */
td.actions { height: 44px; }
.condition { min-width: 204px; }
td .state, #legend li { display: flex; align-items: center; gap: 6px; }
tr:not(.ready) .state, td em { color: var(--tone); font-weight: 600; font-style: normal; }
.icon { width: 19px; height: 19px; flex: none; }
progress { flex: 1; width: 20px; height: 5px; appearance: none; border: 0; border-radius: 3px; overflow: hidden; background: color-mix(in srgb, var(--tone) 22%, var(--card)); }
progress::-webkit-progress-bar { background: none; }
progress::-webkit-progress-value { background: var(--tone); }
progress::-moz-progress-bar { background: var(--tone); }
small.reason, small.copy { max-width: 36ch; white-space: normal; overflow-wrap: anywhere; }
small { display: block; padding-left: 25px; line-height: 14px; color: var(--soft); font-size: 11.5px; }
.seat {
  display: inline-block; min-width: 19px; border: 1.5px solid var(--key); border-radius: 5px; text-align: center;
  background: var(--key); color: var(--card); font: 700 12px/16px var(--mono);
}
.seat.silent { background: none; color: var(--key); border-style: dashed; }
.note { padding: 8px 16px; border-top: 1px solid var(--line); color: var(--soft); font-size: 13px; overflow-wrap: anywhere; }
q { color: var(--ink); white-space: pre-wrap; unicode-bidi: isolate; }
@container (max-width: 580px) {
  .address { display: none; }
  .condition { min-width: 0; }
  td.condition { white-space: normal; }
}
@container (max-width: 420px) {
  table:has(.actions) .replicas, .revision, .keys { display: none; }
  th, td { padding-inline: 5px; }
  small { padding-left: 0; }
  progress { display: none; }
}
.scroller { max-height: 190px; overflow-y: auto; border-top: 1px solid var(--line); outline-offset: -2px; }
#feed { list-style: none; padding: 6px 16px; font-size: 13px; }
#feed li { display: flex; align-items: baseline; gap: 10px; padding: 2px 0; }
#feed li > span { min-width: 0; overflow-wrap: anywhere; }
#feed li::before { content: ''; flex: none; width: 8px; height: 8px; border-radius: 50%; background: var(--tone); }
#feed time, #feed code { color: var(--soft); font-size: 12px; }
@media (prefers-reduced-motion: no-preference) {
  #feed li { animation: arrive 0.4s; }
  @keyframes arrive { from { opacity: 0; } }
}
`;

const PICTURE = `
#picture svg { display: block; width: 100%; max-height: 620px; padding: 6px; }
#legend {
  display: flex; flex-wrap: wrap; justify-content: center; gap: 4px 16px; padding: 10px 16px;
  border-top: 1px solid var(--line); color: var(--soft); font-size: 12px;
}
.plate { fill: var(--tone); stroke: var(--tone); stroke-width: 1.4; stroke-linejoin: round; }
.glyph { fill: none; stroke: var(--card); stroke-width: 2; stroke-linecap: round; stroke-linejoin: round; }
.badge.down .plate { fill: var(--card); }
.badge.down .glyph { stroke: var(--tone); }
.halo { fill: var(--card); }
.seated .halo { stroke: var(--key); stroke-width: 1.3; }
.range { fill: none; stroke: var(--tone); }
.track { opacity: 0.55; }
.track:not(:last-child) { opacity: 0.22; }
.range.down .track { stroke-dasharray: 2.5 5; }
.range.lying .track { stroke-dasharray: 14 3; }
.label { fill: var(--ink); font-size: 13px; }
.label .name, .spoke { font-family: var(--mono); font-weight: 600; }
.label .state { fill: var(--soft); }
.spoke { font-size: 11.5px; font-weight: 400; dominant-baseline: central; }
.seated .spoke { fill: var(--key); font-weight: 700; }
.node:not(.ready) :is(.state, .spoke) { fill: var(--tone); font-weight: 600; }
.lead { fill: none; stroke: var(--key); stroke-width: 2; stroke-linejoin: round; }
.pin rect { fill: var(--key); stroke: var(--key); stroke-width: 1.5; }
.pin text { fill: var(--card); font: 700 14px var(--mono); text-anchor: middle; dominant-baseline: central; }
.pin.silent rect { fill: var(--card); stroke-dasharray: 3.5 2.5; }
.pin.silent text { fill: var(--key); }
.centre { text-anchor: middle; fill: var(--soft); font-size: 13px; }
.centre circle { fill: var(--tone); opacity: 0.08; }
.centre .figure { fill: var(--tone); font-size: 60px; font-weight: 700; }
@media (max-width: 520px) {
  .centre { font-size: 17px; }
  .label .state { display: none; }
  .label .name { font-size: 17px; }
  .label.spoke { font-size: 13px; }
}
`;

export const STYLE = THEME + LAYOUT + CONTROLS + TABLES + PICTURE;
