"""A matplotlib figure in the dock: in the theme's colours, drawn off the main thread, and only when it can be seen."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

from qtpy.QtCore import QEvent, QRectF, Qt, QTimer, Signal
from qtpy.QtGui import QIcon, QImage, QPainter
from qtpy.QtWidgets import QDialog, QSizePolicy, QToolButton, QToolTip, QVBoxLayout, QWidget

from napari_isofmm.plugin.dock.controls import note, plain_tooltip, tell
from napari_isofmm.plugin.dock.garbage import collect_on_main_thread
from napari_isofmm.plugin.dock.listening import listen
from napari_isofmm.plugin.dock.theme import Colours, colours
from napari_isofmm.plugin.dock.worker import explain
from napari_isofmm.plugin.layers.backlog import backlog_of
from napari_isofmm.plugin.state.viewers import unwrap

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from napari_isofmm.report.figures.targets import Target

_DOCK_DPI, _WINDOW_DPI = 84, 110
_PAUSE_MILLISECONDS = 25  # lets the canvas and the table repaint first, and a resize finish
_WINDOW_INCHES = (8.0, 5.2)
_WHEEL_NOTCH = 120  # Qt's eighths of a degree
_ICON_PIXELS = 48
_WINDOW_STYLE = """
#figure, #tools, #tools > QToolButton, #tools > QLabel { background: white; color: black; border: none; }
#tools > QToolButton:hover, #tools > QToolButton:checked { background: #d6d9de; }
"""
_painter = ThreadPoolExecutor(1, thread_name_prefix="isofmm-plots")


class Plot(QWidget):
    """Shows what a function draws on a figure, or a hint while there is nothing to draw.

    Attributes
    ----------
    figure
        The figure on show, or None.
    """

    clicked = Signal(object)  # matplotlib's mouse event, inside some axes
    scrolled = Signal(object)  # the same, with the wheel's `step`
    gels_chosen = Signal(tuple)  # the names behind the point or tile that was clicked

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._viewer = unwrap(viewer)
        self._drawing: Callable[[Figure], object] | None = None
        self._outdated = False
        self._pending: tuple[Future[Any], Callable[[Any], object]] | None = None
        self._image = QImage()
        self._drag: Any = None
        self._angles: tuple[float, float] | None = None
        self.figure: Figure | None = None
        self.hint = note("")
        self.hint.setAlignment(Qt.AlignmentFlag.AlignCenter)
        QVBoxLayout(self).addWidget(self.hint)
        self._enlarge = QToolButton(self)
        self._enlarge.setText("⤢")
        self._enlarge.setProperty("tone", "corner")
        self._enlarge.setFixedSize(20, 20)
        self._enlarge.setToolTip(plain_tooltip("Open this figure in a large window, to zoom in or save it."))
        self._enlarge.clicked.connect(lambda *_: self.enlarge())
        self._enlarge.hide()
        self._timer = QTimer(self)
        self._timer.setInterval(_PAUSE_MILLISECONDS)
        self._timer.timeout.connect(self._tick)
        self.setMouseTracking(True)
        self.setMinimumHeight(140)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)
        listen(self, self._viewer.events.theme, self._outdate)

    @property
    def busy(self) -> bool:
        """Whether a newer picture is on its way."""
        return self._pending is not None or (self._outdated and self._drawing is not None and self.isVisible())

    def draw(self, drawing: Callable[[Figure], object]) -> None:
        """Show ``drawing(figure)``. It runs in another thread, and again for a new theme or size."""
        self._drawing = drawing
        if not self.isVisible():
            self._show(None)  # or the old picture would flash when this one's tab is opened
        self._outdate()

    def clear(self, hint: str = "") -> None:
        """Show a hint in place of the figure."""
        self._drawing = self._pending = None
        self._show(None)
        tell(self.hint, hint)

    def enlarge(self) -> None:
        """Open the figure in its own window, on white, with matplotlib's tools."""
        if self._drawing is not None:
            self._outdated |= self._pending is not None
            self._pending = (_in_background(_build, self._drawing, _WINDOW_INCHES, _WINDOW_DPI), self._open_window)
            self._timer.start()

    def showEvent(self, event: Any) -> None:
        self._timer.start()

    def resizeEvent(self, event: Any) -> None:
        self._enlarge.move(0, self.height() - self._enlarge.height())
        self._outdate()

    def paintEvent(self, event: Any) -> None:
        if not self._image.isNull():
            painter = QPainter(self)
            painter.drawImage(QRectF(self.rect()), self._image)
            painter.end()

    def event(self, event: Any) -> bool:
        if event.type() == QEvent.Type.ToolTip and self._target_at(event.pos()) is not None:
            return True  # the gel's name stays
        return super().event(event)

    def mousePressEvent(self, event: Any) -> None:
        self._drag = event.position()
        if (click := self._in_axes(event.position())) is not None:
            self.clicked.emit(click)
        if (target := self._target_at(event.position())) is not None:
            self.gels_chosen.emit(target.gels)

    def mouseReleaseEvent(self, event: Any) -> None:
        self._drag = None

    def wheelEvent(self, event: Any) -> None:
        step = event.angleDelta().y() / _WHEEL_NOTCH
        if (scroll := self._in_axes(event.position(), step)) is not None:
            self.scrolled.emit(scroll)
        event.ignore()

    def _in_axes(self, position: Any, step: float = 0) -> Any:
        """Return matplotlib's mouse event for a position in this widget, or None outside all the axes."""
        if self.figure is None:
            return None
        from matplotlib.backend_bases import MouseEvent

        ratio = self.figure.bbox.width / self.width()
        at = (position.x() * ratio, (self.height() - position.y()) * ratio)
        event = MouseEvent("scroll_event" if step else "button_press_event", self.figure.canvas, *at, step=step)
        return None if event.inaxes is None else event

    def _target_at(self, position: Any) -> Target | None:
        if (event := self._in_axes(position)) is None:
            return None
        from napari_isofmm.report.figures.targets import target_at  # with matplotlib, which is slow to import

        return target_at(event.inaxes, event.x, event.y)

    def _name_gels(self, event: Any) -> None:
        target = self._target_at(event.position())
        if target is not None:
            gels = ", ".join(target.gels)
            text = f"{target.subject}: {gels}" if target.subject else gels
            QToolTip.showText(event.globalPosition().toPoint(), plain_tooltip(text), self)
            self.setCursor(Qt.CursorShape.PointingHandCursor)
        elif self.cursor().shape() == Qt.CursorShape.PointingHandCursor:
            QToolTip.hideText()
            self.unsetCursor()

    def mouseMoveEvent(self, event: Any) -> None:
        """Pointing names a gel, and dragging turns three-dimensional axes."""
        self._name_gels(event)
        solid: Any = next((axes for axes in (self.figure.axes if self.figure else ()) if axes.name == "3d"), None)
        if solid is not None and self._drag is not None:
            moved, self._drag = event.position() - self._drag, event.position()
            elevation, azimuth = self._angles or (solid.elev, solid.azim)
            self._angles = (min(max(elevation + moved.y() / 2, 0), 90), azimuth - moved.x() / 2)
            self._outdate()

    def _outdate(self, _event: object = None) -> None:
        self._outdated = True
        if not self._timer.isActive():
            self._timer.start()

    def _tick(self) -> None:
        if self._pending is not None:
            future, receive = self._pending
            if not future.done():
                return
            self._pending = None
            if isinstance(error := future.exception(), Exception):
                self._show(None)
                tell(self.hint, explain(error))
            else:
                receive(future.result())
        if self.busy and backlog_of(self._viewer):
            return  # the canvas comes first, and would have to share Python with the painter
        if self.busy:
            self._outdated = False
            size, dpi = (self.width() / _DOCK_DPI, self.height() / _DOCK_DPI), _DOCK_DPI * self.devicePixelRatioF()
            work = _in_background(_paint, self._drawing, size, dpi, colours(self._viewer), self._angles)
            self._pending = (work, self._show)
        else:
            self._timer.stop()

    def _show(self, figure: Any) -> None:
        self.figure, self._image = figure, QImage()
        if figure is not None:
            pixels = figure.canvas.buffer_rgba()
            self._image = QImage(bytes(pixels), pixels.shape[1], pixels.shape[0], QImage.Format.Format_RGBA8888).copy()
            self.hint.hide()
        self._enlarge.setVisible(figure is not None)
        self.update()

    def _open_window(self, figure: Figure) -> None:
        from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg, NavigationToolbar2QT

        dialog = QDialog(self)
        dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        dialog.setWindowTitle("IsoFMM figure")
        dialog.setObjectName("figure")
        dialog.setStyleSheet(_WINDOW_STYLE)  # by name, so that the toolbar's own dialogs keep the theme
        canvas, layout = FigureCanvasQTAgg(figure), QVBoxLayout(dialog)
        toolbar = NavigationToolbar2QT(canvas, dialog)
        toolbar.setObjectName("tools")
        _blacken_icons(toolbar)
        layout.addWidget(toolbar)
        layout.addWidget(canvas, 1)
        dialog.show()


def _in_background(work: Callable[..., Figure], *arguments: object) -> Future[Figure]:
    collect_on_main_thread(until=lambda: future.done())
    future = _painter.submit(work, *arguments)
    return future


def _blacken_icons(toolbar: QWidget) -> None:
    """matplotlib picks black or white icons by a palette that napari's style sheet may or may not have set."""
    for action in toolbar.actions():
        if not action.icon().isNull():
            picture = action.icon().pixmap(_ICON_PIXELS, _ICON_PIXELS)
            painter = QPainter(picture)
            painter.setCompositionMode(QPainter.CompositionMode.CompositionMode_SourceIn)
            painter.fillRect(picture.rect(), Qt.GlobalColor.black)
            painter.end()
            action.setIcon(QIcon(picture))


def _build(drawing: Callable[[Figure], object], size: tuple[float, float], dpi: float) -> Figure:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(size, dpi, layout="constrained")
    FigureCanvasAgg(figure)
    drawing(figure)
    return figure


def _paint(drawing: Any, size: tuple[float, float], dpi: float, theme: Colours, angles: Any) -> Figure:
    figure = _build(drawing, size, dpi)
    _recolour(figure, theme)
    for axes in figure.axes:
        if angles and axes.name == "3d":
            axes.view_init(*angles)  # type: ignore[attr-defined]
    figure.canvas.draw()
    return figure


def _recolour(figure: Figure, theme: Colours) -> None:
    """Turn a figure drawn for white paper into one for the dock: dark greys become the text colour."""
    from matplotlib.collections import LineCollection
    from matplotlib.colors import to_rgb
    from matplotlib.lines import Line2D
    from matplotlib.text import Text

    def is_ink(colour: Any) -> bool:
        rgb = to_rgb(colour)
        return max(rgb) < 0.5 and max(rgb) - min(rgb) < 0.15

    figure.set_facecolor(theme.background)
    for axes in figure.axes:
        axes.set_facecolor("none")
        axes.tick_params(which="both", colors=theme.quiet, grid_color=theme.line)
        for spine in axes.spines.values():
            if is_ink(spine.get_edgecolor()):
                spine.set_edgecolor(theme.quiet)
        if (legend := axes.get_legend()) is not None:
            legend.get_frame().set_edgecolor(theme.quiet)
    for artist in figure.findobj(lambda artist: isinstance(artist, Text | Line2D | LineCollection)):
        if isinstance(artist, LineCollection):
            if len(edges := artist.get_edgecolor()) == 1 and is_ink(edges[0]):
                artist.set_color(theme.text)
        elif isinstance(artist, Text) and artist.get_bbox_patch() is not None:
            continue  # it has a background of its own
        elif isinstance(artist, Text | Line2D) and is_ink(artist.get_color()):
            artist.set_color(theme.text)
