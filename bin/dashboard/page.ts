/** The page's fixed frame. The elements with an id are filled from each view. */
import { MAX_KEY_BYTES } from '../../lib/base/limits.ts';

export const ICON = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 32 32" fill="none" stroke="#1a9a74">
<circle cx="16" cy="16" r="13" stroke-width="4.5" pathLength="40" stroke-dasharray="8.4 1.6" stroke-dashoffset="4.2"/>
<circle cx="16" cy="16" r="5" fill="#1a9a74" stroke="none"/>
</svg>`;

// The input takes more than a key may hold, so that a long key gets an error and is not cut to another key.
export const PAGE = `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Ringfort</title>
<link rel="icon" href="/icon.svg">
<link rel="stylesheet" href="/style.css">
<script type="module" src="/browser.js"></script>
</head>
<body>
<header>
  <h1><img src="/icon.svg" alt="" width="26" height="26">Ringfort</h1>
  <dl id="facts"></dl>
</header>
<noscript><p class="alarm">The dashboard needs JavaScript. In a terminal, use ringfort status --watch.</p></noscript>
<p id="offline" class="alarm" role="alert">The dashboard's server does not answer, so this picture is out of date.
It carries on when the server is back.</p>
<main>
  <div id="verdict" role="status"></div>
  <section class="ring-card" aria-label="The ring">
    <div id="picture"></div>
    <ul id="legend" aria-label="Legend"></ul>
  </section>
  <section class="key-card">
    <div class="heading">
      <h2><label for="key">Find a key</label></h2>
      <input id="key" type="search" maxlength="${2 * MAX_KEY_BYTES}" placeholder="Type a key to see its seats"
        autocomplete="off" autocapitalize="off" spellcheck="false" aria-keyshortcuts="/">
    </div>
    <div id="seats"></div>
  </section>
  <section class="nodes-card">
    <div class="heading"><h2>Nodes</h2><div id="add"></div></div>
    <p id="notice" class="alarm" role="alert"></p>
    <div id="nodes"></div>
    <div class="heading databases"><h2 id="databases-title">Databases</h2></div>
    <div id="databases" class="scroller" role="region" aria-labelledby="databases-title" tabindex="0"></div>
  </section>
  <section class="feed-card">
    <div class="heading"><h2 id="feed-title">Events</h2></div>
    <div class="scroller" role="log" aria-labelledby="feed-title" tabindex="0"><ol id="feed"></ol></div>
  </section>
</main>
</body>
</html>
`;
