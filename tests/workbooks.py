"""The least that makes an xlsx file."""

import io
import zipfile
from xml.sax.saxutils import escape

MAIN = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
LINKS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
PACKAGE = "http://schemas.openxmlformats.org/package/2006/relationships"


def workbook(extra="", **sheets):
    """Each sheet is a list of rows, where bytes are a cell's XML from its type on. `extra` follows them."""
    numbered = list(enumerate(sheets, 1))
    names = "".join(f'<sheet name="{name}" sheetId="{n}" r:id="r{n}"/>' for n, name in numbered)
    links = "".join(
        f'<Relationship Id="r{n}" Type="{LINKS}/worksheet" Target="worksheets/{n}.xml"/>' for n, _ in numbered
    )
    root = f'<Relationship Id="r" Type="{LINKS}/officeDocument" Target="xl/workbook.xml"/>'
    parts = {
        "_rels/.rels": f'<Relationships xmlns="{PACKAGE}">{root}</Relationships>',
        "xl/workbook.xml": f'<workbook xmlns="{MAIN}" xmlns:r="{LINKS}"><sheets>{names}</sheets></workbook>',
        "xl/_rels/workbook.xml.rels": f'<Relationships xmlns="{PACKAGE}">{links}</Relationships>',
    }
    for n, name in numbered:
        rows = "".join(_row(line, row) for line, row in enumerate(sheets[name], 1))
        parts[f"xl/worksheets/{n}.xml"] = (
            f'<worksheet xmlns="{MAIN}"><sheetData>{rows}{extra}</sheetData></worksheet>'
        )
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for path, content in parts.items():
            archive.writestr(path, content)
    return packed.getvalue()


def _row(line, row):
    cells = (f'<c r="{chr(65 + i)}{line}"{_cell(cell)}</c>' for i, cell in enumerate(row))
    return f'<row r="{line}">{"".join(cells)}</row>'


def _cell(cell):
    if isinstance(cell, str):
        return f' t="inlineStr"><is><t>{escape(cell)}</t></is>'
    return cell.decode() if isinstance(cell, bytes) else f"><v>{cell}</v>"


def error(text):
    return f' t="e"><f>A1</f><v>{text}</v>'.encode()


UNCALCULATED = [b"><f>A1</f>", b"><f>A1</f><v></v>", b'><f t="shared" si="0"/><v/>', b' t="str"><f>A1</f>']
