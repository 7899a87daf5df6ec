"""Open a page in Chromium, and require that nothing of it is cropped."""

from contextlib import contextmanager

from playwright.sync_api import sync_playwright
from support import QUIET, chromium

DESKTOP = {"viewport": {"width": 1366, "height": 768}}
# A phone's browser lays out a page without a viewport at 980 pixels.
PHONE = {"viewport": {"width": 390, "height": 844}, "is_mobile": True, "has_touch": True}

CROPPED = """width => {
  const within = (element, frame) => {
    const box = element.getBoundingClientRect();
    return !box.width || (box.left >= frame.left - 1 && box.right <= frame.right + 1);
  };
  const all = selector => [...document.querySelectorAll(selector)];
  const view = document.querySelector(".view")?.getBoundingClientRect();
  return [
    ...(innerWidth == width && document.documentElement.scrollWidth <= width ? [] : [document.body]),
    ...all("h1, p, td, th, img, label, .view").filter(each => !within(each, { left: 0, right: width })),
    ...all(".scroll, td, th").filter(each => each.scrollWidth > each.clientWidth + 1),
    ...all(".view text").filter(each => !within(each, view)),
  ].map(each => each.outerHTML.slice(0, 200));
}"""
# The height in pixels at which each picture shows its text, which is 10 points at 130 dots to the inch.
TEXT_SIZES = """Promise.all([...document.images].filter(image => image.width && image.offsetParent).map(async image => {
  await image.decode();
  return [image.alt, 10 / 72 * 130 * image.width / image.naturalWidth];
}))"""


@contextmanager
def browser():
    with sync_playwright() as playwright:
        flags = [*QUIET, "--use-angle=swiftshader", "--enable-unsafe-swiftshader"]
        yield playwright.chromium.launch(executable_path=chromium(), args=flags)


@contextmanager
def opened(chrome, page, screen=DESKTOP):
    """Yield a tab with the page. Afterwards unfold all of it, which must fit and be readable."""
    tab = chrome.new_page(**screen)
    tab.set_default_timeout(120_000)
    requests = []
    faults = []
    tab.on("request", lambda request: requests.append(request.url))
    tab.on("pageerror", lambda error: faults.append(error))
    tab.goto(page.as_uri())
    yield tab
    unfold(tab)
    assert tab.evaluate(CROPPED, screen["viewport"]["width"]) == []
    assert [title for title, size in tab.evaluate(TEXT_SIZES) if size < 8.5] == []
    assert not tab.locator("b").count(), "a user's text became HTML"
    assert not faults
    assert [url for url in requests if not url.startswith(("data:", "blob:"))] == [page.as_uri()]
    tab.close()


def unfold(tab):
    tab.evaluate("document.querySelectorAll('details').forEach(each => { each.open = true; })")
    tab.evaluate("new Promise(done => setTimeout(done, 100))")


def rows_of(tab, name):
    """A table's rows, each as its cells by their headings."""
    headings = tab.locator(f"#{name} th").all_text_contents()
    rows = tab.locator(f"#{name} tbody tr").all()
    return [dict(zip(headings, row.locator("td").all_text_contents(), strict=False)) for row in rows]
